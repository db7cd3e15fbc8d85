//! JSON schemas of the values that check themselves. Every other type derives its own.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::json;

use crate::Id;
use crate::directory::Member;
use crate::protection::FloorKey;
use crate::value::{Bounded, Key, Label, Name, Secret, Tmgi, Uri};

impl<const MIN: u32, const MAX: u32> JsonSchema for Bounded<MIN, MAX> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("From{MIN}To{MAX}").into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "integer", "minimum": MIN, "maximum": MAX})
    }
}

macro_rules! text {
    ($($name:ident { $($rules:tt)* })*) => {$(
        impl JsonSchema for $name {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({"type": "string", $($rules)*})
            }
        }
    )*};
}

const URI: &str = r"^[A-Za-z][A-Za-z0-9+.-]*:\S+$";

text! {
    Name { "minLength": 1, "maxLength": 128, "pattern": "^[^/]+$" }
    Uri { "maxLength": 255, "pattern": URI }
    Id { "maxLength": 255, "pattern": URI }
    Label { "maxLength": 128 }
    Secret { "writeOnly": true }
    Key { "pattern": "^[0-9*#A-D]$" }
    Tmgi { "pattern": "^([0-9A-Fa-f]{6}){1,2}$" }
}

impl JsonSchema for FloorKey {
    fn schema_name() -> Cow<'static, str> {
        "FloorKey".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let hex = |count: &str| json!({"type": "string", "pattern": format!("^([0-9A-Fa-f]{{2}}){{{count}}}$")});
        if !generator.contract().is_deserialize() {
            return json_schema!({"type": "object", "properties": {"mki": hex("0,16")}});
        }
        let fields = json!({"key": hex("16"), "salt": hex("12"), "mki": hex("0,16")});
        let one = json!({"type": "object", "required": ["key", "salt"], "properties": fields});
        json_schema!({"allOf": [one], "properties": {"peer": one}})
    }
}

/// A member may be given as its ID alone, and is always shown in full.
pub(crate) fn members(generator: &mut SchemaGenerator) -> Schema {
    let mut member = generator.subschema_for::<Member>();
    if generator.contract().is_deserialize() {
        member = json_schema!({"anyOf": [generator.subschema_for::<Id>(), member]});
    }
    json_schema!({"type": "array", "items": member})
}
