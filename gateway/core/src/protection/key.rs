//! Keys in settings and in SDP, and keeping them out of views and errors.

use std::hash::{Hash, Hasher};

use floorcast_srtcp::{MasterKey, Mki};
use serde::de::Error as _;
use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use crate::spec::{BearerSpec, CallSpec, LegSpec};

/// What protects a floor channel. Serialising it writes the secrets, as the store needs; a view
/// writes only the MKI, and so does `Debug`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FloorKey {
    own: Box<MasterKey>,
    peer: Option<Box<MasterKey>>,
    is_concealed: bool,
}

impl FloorKey {
    /// The gateway sends with `own`, and the far end with `peer` or else the same.
    pub fn new(own: MasterKey, peer: Option<MasterKey>) -> Self {
        Self { own: Box::new(own), peer: peer.map(Box::new), is_concealed: false }
    }

    /// What the gateway sends with.
    pub fn own(&self) -> &MasterKey {
        &self.own
    }

    /// What the far end sends with.
    pub fn peer(&self) -> &MasterKey {
        self.peer.as_ref().unwrap_or(&self.own)
    }

    /// Whether each direction has its own key, as with SDES.
    pub(super) fn is_pair(&self) -> bool {
        self.peer.is_some()
    }
}

impl Hash for FloorKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.own.mki.hash(state);
    }
}

impl Serialize for FloorKey {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_map(None)?;
        if !self.is_concealed {
            fields.serialize_entry("key", &hex::encode(self.own.key))?;
            fields.serialize_entry("salt", &hex::encode(self.own.salt))?;
            self.peer.iter().try_for_each(|peer| fields.serialize_entry("peer", peer))?;
        }
        fields.serialize_entry("mki", &self.own.mki)?;
        fields.end()
    }
}

/// Read by hand, because serde's errors quote what they could not read.
impl<'de> Deserialize<'de> for FloorKey {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        let mut value = Value::deserialize(source)?;
        let peer = value.as_object_mut().and_then(|fields| fields.remove("peer"));
        let peer = peer.filter(|peer| !peer.is_null()).map(|peer| read(&peer)).transpose();
        let peer = peer.map_err(|why| D::Error::custom(format_args!("in `peer`, {why}")))?;
        Ok(Self::new(read(&value).map_err(D::Error::custom)?, peer))
    }
}

fn read(value: &Value) -> Result<MasterKey, &'static str> {
    let is_known = |name: &String| ["key", "salt", "mki"].contains(&name.as_str());
    let fields = value.as_object().filter(|fields| fields.keys().all(is_known));
    let fields = fields.ok_or("expected an object with `key`, `salt` and perhaps `mki`")?;
    let octets = |name| hex::decode(fields.get(name)?.as_str()?).ok();
    let mki = match fields.get("mki") {
        None | Some(Value::Null) => Some(Mki::default()),
        Some(_) => octets("mki").and_then(|octets| Mki::new(&octets)),
    };
    let (key, salt) = (octets("key").unwrap_or_default(), octets("salt").unwrap_or_default());
    Ok(MasterKey {
        key: key.try_into().map_err(|_| "`key` must be a string of 32 hex digits")?,
        salt: salt.try_into().map_err(|_| "`salt` must be a string of 24 hex digits")?,
        mki: mki.ok_or("`mki` must be a string of up to 16 pairs of hex digits")?,
    })
}

/// Settings that may have a key.
pub(crate) trait Keyed: Clone + Serialize {
    fn floor_key(&mut self) -> Option<&mut FloorKey>;
}

impl Keyed for LegSpec {
    fn floor_key(&mut self) -> Option<&mut FloorKey> {
        self.floor_key.as_mut()
    }
}

impl Keyed for BearerSpec {
    fn floor_key(&mut self) -> Option<&mut FloorKey> {
        self.floor_key.as_mut()
    }
}

impl Keyed for CallSpec {
    fn floor_key(&mut self) -> Option<&mut FloorKey> {
        self.upstream.as_mut()?.floor_key.as_mut()
    }
}

/// Writes settings without their secrets.
pub(crate) fn concealed<S: Serializer>(spec: &impl Keyed, to: S) -> Result<S::Ok, S::Error> {
    let mut spec = spec.clone();
    spec.floor_key().into_iter().for_each(|key| key.is_concealed = true);
    spec.serialize(to)
}

/// An `a=crypto` on the floor's media line (RFC 4568).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sdes {
    /// The number by which an answer names the line that it accepts.
    pub tag: u32,
    /// What the side that says so sends with.
    pub key: MasterKey,
    /// What the other side sends with, once that is settled. It is no part of the line.
    pub counterpart: Option<MasterKey>,
}

impl Sdes {
    /// A line by itself. It is boxed, since most descriptions have none.
    pub fn new(tag: u32, key: MasterKey) -> Box<Self> {
        Box::new(Self { tag, key, counterpart: None })
    }

    /// As the other side says it.
    pub(crate) fn reversed(&self) -> Option<Box<Self>> {
        Some(Self::new(self.tag, self.counterpart.clone()?))
    }

    /// The key of the leg whose client says this.
    pub(crate) fn floor_key(&self) -> Option<FloorKey> {
        Some(FloorKey::new(self.counterpart.clone()?, Some(self.key.clone())))
    }
}
