//! JSON schemas of the values that check themselves. Every other type derives its own.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};

use crate::Id;
use crate::directory::Member;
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

/// A member may be given as its ID alone, and is always shown in full.
pub(crate) fn members(generator: &mut SchemaGenerator) -> Schema {
    let mut member = generator.subschema_for::<Member>();
    if generator.contract().is_deserialize() {
        member = json_schema!({"anyOf": [generator.subschema_for::<Id>(), member]});
    }
    json_schema!({"type": "array", "items": member})
}
