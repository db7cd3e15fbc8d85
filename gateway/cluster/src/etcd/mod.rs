//! The part of etcd's v3 API that is needed, through its JSON gateway.

mod transport;

use std::io::{BufRead, BufReader};
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use floorcast_core::ledger::Change;
use serde_json::{Value, json};

pub use self::transport::Access;
use self::transport::Transport;
use crate::Error;

/// How long a small request may take.
pub const BRIEF: Duration = Duration::from_secs(1);
/// How long reading a page of records may take.
pub const LENGTHY: Duration = Duration::from_secs(30);
/// The most keys in one answer. etcd counts all that are left for each, so pages are large.
const PAGE: usize = 50_000;
/// A watch is renewed this often, so that a dead connection is noticed.
const WATCH: Duration = Duration::from_secs(5);

/// A client, with all of its keys below one prefix.
#[derive(Clone)]
pub struct Etcd {
    transport: Arc<Transport>,
    prefix: String,
}

/// A key as a revision left it.
#[derive(Debug)]
pub(crate) struct Entry {
    /// Less the prefix that was asked for.
    pub key: String,
    /// None if it was deleted.
    pub value: Option<Vec<u8>>,
    pub revision: i64,
}

/// What a transaction depends on.
pub(crate) enum Condition {
    /// The key was last changed by this revision; 0 if it does not exist.
    Revision(String, i64),
    Value(String, Vec<u8>),
}

/// The gateway writes 64-bit numbers as strings, and leaves out what is zero or empty.
fn number(value: &Value) -> i64 {
    value.as_str().and_then(|text| text.parse().ok()).unwrap_or(0)
}

fn bytes(value: &Value) -> Vec<u8> {
    value.as_str().and_then(|text| BASE64.decode(text).ok()).unwrap_or_default()
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

impl Etcd {
    /// It connects when it is first used.
    pub fn new(access: Access, prefix: &str) -> Result<Self, Error> {
        let prefix = format!("{}/", prefix.trim_end_matches('/'));
        Ok(Self { transport: Arc::new(Transport::new(access)?), prefix })
    }

    /// The keys that begin with `start`, and the revision at which they were read.
    pub(crate) fn range(
        &self,
        start: &str,
        patience: Duration,
    ) -> Result<(Vec<Entry>, i64), Error> {
        let (mut request, mut entries, mut first) = (self.span(start), Vec::new(), None);
        request["limit"] = PAGE.to_string().into();
        loop {
            let answer = self.transport.call("kv/range", &request, patience)?;
            let revision = *first.get_or_insert(number(&answer["header"]["revision"]));
            entries.extend(items(&answer["kvs"]).map(|pair| self.entry(start, pair, true)));
            let Some(last) = items(&answer["kvs"]).last().filter(|_| answer["more"] == true) else {
                return Ok((entries, revision));
            };
            request["key"] = BASE64.encode([bytes(&last["key"]), vec![0]].concat()).into();
            request["revision"] = revision.to_string().into();
        }
    }

    /// Makes the changes if the condition holds, and then returns their revision.
    pub(crate) fn transact(
        &self,
        condition: Condition,
        changes: &[Change],
    ) -> Result<Option<i64>, Error> {
        let compare = match condition {
            Condition::Revision(key, revision) => {
                json!({"key": self.key(&key), "target": "MOD", "mod_revision": revision.to_string()})
            }
            Condition::Value(key, value) => {
                json!({"key": self.key(&key), "target": "VALUE", "value": BASE64.encode(value)})
            }
        };
        let operation = |(key, value): &Change| match value {
            Some(value) => {
                json!({"request_put": {"key": self.key(key), "value": BASE64.encode(value)}})
            }
            None => json!({"request_delete_range": {"key": self.key(key)}}),
        };
        let success: Vec<Value> = changes.iter().map(operation).collect();
        let request = json!({"compare": [compare], "success": success});
        let answer = self.transport.call("kv/txn", &request, BRIEF)?;
        Ok((answer["succeeded"] == true).then(|| number(&answer["header"]["revision"])))
    }

    /// The value of a key, which is `initial` if it had none.
    pub(crate) fn establish(&self, key: &str, initial: Vec<u8>) -> Result<Vec<u8>, Error> {
        self.transact(Condition::Revision(key.into(), 0), &[(key.into(), Some(initial))])?;
        let found = self.range(key, BRIEF)?.0.into_iter().find(|entry| entry.key.is_empty());
        found.and_then(|entry| entry.value).ok_or_else(|| Error(format!("etcd: `{key}` is gone")))
    }

    /// Passes on, for a while, each change after a revision. Returns `false` if etcd no longer has
    /// the changes that far back.
    pub(crate) fn watch(
        &self,
        start: &str,
        after: i64,
        mut take: impl FnMut(Vec<Entry>),
    ) -> Result<bool, Error> {
        let mut request = self.span(start);
        request["start_revision"] = (after + 1).to_string().into();
        let body = self.transport.open("watch", &json!({"create_request": request}), WATCH)?;
        for line in BufReader::new(body.into_reader()).lines().map_while(Result::ok) {
            let Ok(message) = serde_json::from_str::<Value>(&line) else { break };
            let result = &message["result"];
            if result["canceled"] == true || result.is_null() {
                return Ok(false);
            }
            let entry = |event: &Value| self.entry(start, &event["kv"], event["type"] != "DELETE");
            take(items(&result["events"]).map(entry).collect());
        }
        Ok(true)
    }

    fn key(&self, key: &str) -> String {
        BASE64.encode(format!("{}{key}", self.prefix))
    }

    /// Keys are text, so none has the byte that ends the span.
    fn span(&self, start: &str) -> Value {
        let end = [self.prefix.as_bytes(), start.as_bytes(), &[0xff]].concat();
        json!({"key": self.key(start), "range_end": BASE64.encode(end)})
    }

    fn entry(&self, start: &str, pair: &Value, exists: bool) -> Entry {
        let whole = bytes(&pair["key"]);
        let key = whole.get(self.prefix.len() + start.len()..).unwrap_or_default();
        Entry {
            key: String::from_utf8_lossy(key).into(),
            value: exists.then(|| bytes(&pair["value"])),
            revision: number(&pair["mod_revision"]),
        }
    }
}

impl std::fmt::Debug for Etcd {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Etcd").field("prefix", &self.prefix).finish_non_exhaustive()
    }
}
