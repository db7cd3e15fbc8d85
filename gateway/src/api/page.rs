//! Lists come in pages, so that none holds up the arbiter.

use floorcast_core::Error;
use floorcast_core::value::{Bounded, Name};
use schemars::JsonSchema;
use serde::Deserialize;

use super::calls::Answer;
use crate::engine::{Board, Engine};

/// The items that the arbiter copies before it looks for floor messages again.
const SLICE: usize = 64;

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

    /// The same for items on the switchboard, which `list` gives a slice at a time.
    pub async fn gather<T: Send + 'static>(
        self,
        engine: &Engine,
        list: impl FnOnce(&mut Board, Self) -> Result<(Vec<T>, Option<Name>), Error>
        + Clone
        + Send
        + 'static,
    ) -> Answer<(Vec<T>, Option<Name>)> {
        let (size, mut after, mut items) = (self.size(), self.after, Vec::new());
        loop {
            let limit = Some(Bounded::clamped(SLICE.min(size - items.len()) as u32));
            let list = list.clone();
            let (slice, next) =
                engine.ask(move |board| list(board, Self { after, limit })).await??;
            items.extend(slice);
            match next {
                Some(name) if items.len() < size => after = name.to_string(),
                next => return Ok((items, next)),
            }
        }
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
