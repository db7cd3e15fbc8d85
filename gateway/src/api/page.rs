//! Lists come in pages, so that none holds up the arbiter.

use floorcast_core::value::Bounded;
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Page {
    /// The `next` of the page before.
    #[serde(default)]
    pub after: String,
    /// The most items; by default 1,000.
    pub limit: Option<Bounded<1, 1000>>,
}

impl Page {
    pub fn size(&self) -> usize {
        self.limit.map_or(1000, Bounded::get) as usize
    }

    /// This page's items, and the key to give as `after` for the next page, if there is one.
    pub fn take<T, K: Clone>(
        &self,
        mut items: impl Iterator<Item = T>,
        key: impl Fn(&T) -> &K,
    ) -> (Vec<T>, Option<K>) {
        let page: Vec<T> = items.by_ref().take(self.size()).collect();
        let next = items.next().and(page.last()).map(key).cloned();
        (page, next)
    }
}

/// Defines the answer of a list: `page!(CallPage, calls: CallView)`. Its keys are names, unless
/// `by TYPE` follows.
macro_rules! page {
    ($name:ident, $field:ident: $item:ty) => {
        page!($name, $field: $item, by floorcast_core::value::Name);
    };
    ($name:ident, $field:ident: $item:ty, by $key:ty) => {
        #[derive(Debug, serde::Serialize, schemars::JsonSchema)]
        pub struct $name {
            $field: Vec<$item>,
            /// What to give as `after` for the next page; null on the last.
            next: Option<$key>,
        }
    };
}
pub(super) use page;
