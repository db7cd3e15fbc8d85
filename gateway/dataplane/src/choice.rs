//! Choosing a data plane.

use crate::fast_path::Started;
use crate::{Choice, Kind, Unavailable};

/// Returns the fast path to use, if any, and why.
pub fn choose(
    choice: Choice,
    start: impl Fn(Kind) -> Result<Started, Unavailable>,
) -> Result<(Option<Started>, String), Unavailable> {
    let named = |kind| format!("{kind} was chosen in the configuration");
    match choice {
        Choice::Only(Kind::Socket) => Ok((None, named(Kind::Socket))),
        Choice::Only(kind) => match start(kind) {
            Ok(fast) => Ok((Some(fast), named(kind))),
            Err(why) => Err(Unavailable(format!("the {kind} data plane cannot run: {why}"))),
        },
        Choice::Auto => {
            let not_xdp = match start(Kind::Xdp) {
                Ok(fast) => {
                    return Ok((Some(fast), "native XDP works here, and is the fastest".into()));
                }
                Err(why) => why,
            };
            Ok(match start(Kind::Tc) {
                Ok(fast) => (Some(fast), format!("xdp cannot run: {not_xdp}")),
                Err(not_tc) if not_tc == not_xdp => {
                    (None, format!("xdp and tc cannot run: {not_tc}"))
                }
                Err(not_tc) => {
                    (None, format!("xdp cannot run: {not_xdp}. tc cannot run: {not_tc}"))
                }
            })
        }
    }
}
