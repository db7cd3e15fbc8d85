//! Putting each program in its place.

use aya::Ebpf;
use aya::programs::links::FdLink;
use aya::programs::tc::{NlOptions, TcAttachOptions, TcError, TcHandle, qdisc_add_clsact};
use aya::programs::{
    LinkOrder, Program, ProgramError, RawTracePoint, SchedClassifier, TcAttachType, Xdp, XdpMode,
};
use aya::util::KernelVersion;

use super::needs;
use super::pins::PUMP_LINK;
use super::veth::PumpPair;
use crate::net::interface::Interface;
use crate::{Doing, Unavailable};

/// The handle of our filter, where there is no TCX. Its priority tells gateways apart.
pub const FILTER_HANDLE: TcHandle = TcHandle::new(0, 1);
/// How the names of TC's links on served interfaces begin.
pub const TC_INGRESS_LINK: &str = "link-ingress";

/// What keeps the programs attached. A link is absent only if pinning it has failed.
#[derive(Default)]
pub struct Links {
    /// Each with the name that it is pinned under.
    pub named: Vec<(String, Option<FdLink>)>,
    /// XDP's on served interfaces, by their indexes.
    pub xdp: Vec<(u32, Option<FdLink>)>,
    /// The served interfaces that have an earlier daemon's XDP link.
    pub handed_on: Vec<u32>,
}

fn program<'a, T>(programs: &'a mut Ebpf, name: &str) -> Result<&'a mut T, Unavailable>
where
    &'a mut T: TryFrom<&'a mut Program, Error = ProgramError>,
{
    let program = programs
        .program_mut(name)
        .ok_or_else(|| Unavailable(format!("there is no program {name}")))?;
    program.try_into().doing(format_args!("use the program {name}"))
}

/// A verifier's log can run to megabytes, and says what is wrong at its end.
pub fn loaded(name: &str, outcome: Result<(), ProgramError>) -> Result<(), Unavailable> {
    match outcome {
        Err(ProgramError::LoadError { io_error, verifier_log }) => {
            let log = verifier_log.to_string();
            tracing::debug!("{log}");
            let lines: Vec<&str> = log.lines().collect();
            let end = lines[lines.len().saturating_sub(5)..].join(" | ");
            Err(Unavailable(format!(
                "the kernel refused {name} ({io_error}: {end}); the features of Linux 6.1 are needed"
            )))
        }
        other => other.doing(format_args!("load {name}")),
    }
}

fn load_xdp<'a>(programs: &'a mut Ebpf, name: &str) -> Result<&'a mut Xdp, Unavailable> {
    let program: &mut Xdp = program(programs, name)?;
    loaded(name, program.load()).map(|()| program)
}

fn attach_xdp(program: &mut Xdp, device: &Interface) -> Result<Option<FdLink>, Unavailable> {
    let name = &device.name;
    let id = match program.attach_to_if_index(device.index, XdpMode::Driver) {
        Err(ProgramError::SyscallError(error)) if error.io_error.raw_os_error() == Some(libc::EOPNOTSUPP) => {
            Err(needs::no_native_xdp(device))
        }
        outcome => outcome.doing(format_args!(
            "attach to {name} in native mode (drivers limit the MTU and the number of queues; `floorcast doctor` shows them)"
        )),
    }?;
    let link = program.take_link(id).doing("keep a link")?;
    link.try_into().map(Some).doing(format_args!("attach to {name} with a link"))
}

impl Links {
    /// Everything of the XDP plane that does not touch a served interface.
    pub fn xdp_pump(&mut self, programs: &mut Ebpf, pair: &PumpPair) -> Result<(), Unavailable> {
        self.named
            .push((PUMP_LINK.into(), attach_xdp(load_xdp(programs, "xdp_pump")?, &pair.far)?));
        let sent: &mut RawTracePoint = program(programs, "xdp_sent")?;
        loaded("xdp_sent", sent.load())?;
        let link = sent.attach("xdp_devmap_xmit").and_then(|id| sent.take_link(id));
        let link = link.doing("attach to the xdp_devmap_xmit tracepoint")?;
        self.named.push(("link-sent".into(), Some(link.into())));
        load_xdp(programs, "xdp_copy").map(drop)
    }

    pub fn xdp_ingress(
        &mut self,
        programs: &mut Ebpf,
        devices: &[Interface],
    ) -> Result<(), Unavailable> {
        let ingress = load_xdp(programs, "xdp_ingress")?;
        for device in devices.iter().filter(|device| !self.handed_on.contains(&device.index)) {
            self.xdp.push((device.index, attach_xdp(ingress, device)?));
        }
        Ok(())
    }

    /// The far end of the pump, where XDP has no program of its own.
    pub fn tc_bounce(&mut self, programs: &mut Ebpf, pair: &PumpPair) -> Result<(), Unavailable> {
        let link = attach_xdp(load_xdp(programs, "tc_bounce")?, &pair.far)?;
        self.named.push((PUMP_LINK.into(), link));
        Ok(())
    }

    /// The rest of the TC plane, which also stands behind XDP.
    pub fn tc(
        &mut self,
        programs: &mut Ebpf,
        pair: &PumpPair,
        devices: &[Interface],
    ) -> Result<(), Unavailable> {
        let link = attach_xdp(load_xdp(programs, "tc_land")?, &pair.near)?;
        self.named.push(("link-land".into(), link));
        let near = std::slice::from_ref(&pair.near);
        for (link, name, devices) in
            [("link-turn", "tc_pump", near), (TC_INGRESS_LINK, "tc_ingress", devices)]
        {
            let classifier: &mut SchedClassifier = program(programs, name)?;
            loaded(name, classifier.load())?;
            for device in devices {
                let options = tc_options(device, pair.filter_priority());
                let attached = classifier
                    .attach_with_options(&device.name, TcAttachType::Ingress, options)
                    .and_then(|id| classifier.take_link(id))
                    .doing(format_args!("attach {name} to {}", device.name))?;
                if attached.priority().is_ok() {
                    // A filter of before TCX. It goes with the pump's pair.
                    std::mem::forget(attached);
                } else {
                    let kept = attached.try_into().doing("keep a link")?;
                    self.named.push((format!("{link}-{}", device.index), Some(kept)));
                }
            }
        }
        Ok(())
    }
}

fn tc_options(device: &Interface, priority: u16) -> TcAttachOptions {
    if KernelVersion::current().is_ok_and(|version| version >= KernelVersion::new(6, 6, 0)) {
        return TcAttachOptions::TcxOrder(LinkOrder::default());
    }
    // If this fails because the qdisc is there, all is well; if not, attaching will say so.
    let _: Result<(), TcError> = qdisc_add_clsact(&device.name);
    TcAttachOptions::Netlink(NlOptions { priority, handle: FILTER_HANDLE, ..NlOptions::default() })
}
