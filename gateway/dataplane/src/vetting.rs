//! Judging a leg's addresses without opening a data plane.

use floorcast_core::Error;
use floorcast_core::spec::LegSpec;

use crate::addresses::Addresses;
use crate::net::netlink::Netlink;
use crate::net::route::Route;
use crate::{Doing, Settings, Unavailable};

impl Settings {
    /// Says of each leg whether a data plane with these settings would send to it. The host's
    /// addresses and routes are read, and nothing is bound.
    pub fn leg_vetter(
        &self,
    ) -> Result<impl FnMut(&LegSpec) -> Result<(), Error> + use<>, Unavailable> {
        let mut netlink = Netlink::open().doing("open netlink")?;
        let addresses = Addresses::find(&mut netlink, self)?;
        Ok(move |leg: &LegSpec| {
            let ends = [("media", Some(leg.media)), ("floor", leg.floor)].into_iter();
            let mut ends = ends.filter_map(|(field, end)| {
                Some((field, end.filter(|own| !own.ip().is_unspecified())?))
            });
            let client = ends.clone().next().map(|(_, end)| end.ip());
            let served = addresses.choose(&mut netlink, client, leg.via, None)?;
            let (local, vrf) = (served.address.local, served.vrf);
            ends.try_for_each(|(field, end)| {
                let route = Route::to(&mut netlink, vrf, end.ip(), Some(local)).or_from_anywhere(
                    &mut netlink,
                    vrf,
                    end.ip(),
                );
                let verdict = addresses.vet(local, end, route, |_| false);
                verdict.map_err(|why| Error::invalid(field, why))
            })
        })
    }
}
