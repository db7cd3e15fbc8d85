//! Putting each program in its place.

use aya::Ebpf;
use aya::programs::tc::{NlOptions, TcAttachOptions, TcError, TcHandle, qdisc_add_clsact};
use aya::programs::{
    LinkOrder, Program, ProgramError, RawTracePoint, SchedClassifier, TcAttachType, Xdp, XdpMode,
};
use aya::util::KernelVersion;

use super::needs;
use super::veth::PumpPair;
use crate::net::interface::Interface;
use crate::{Doing, Unavailable};

/// The handle of our filter, where there is no TCX. Its priority tells gateways apart.
pub const FILTER_HANDLE: TcHandle = TcHandle::new(0, 1);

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
fn loaded(name: &str, outcome: Result<(), ProgramError>) -> Result<(), Unavailable> {
    match outcome {
        Err(ProgramError::LoadError { io_error, verifier_log }) => {
            let log = verifier_log.to_string();
            tracing::debug!("{log}");
            let lines: Vec<&str> = log.lines().collect();
            let end = lines[lines.len().saturating_sub(5)..].join(" | ");
            Err(Unavailable(format!(
                "the kernel refused {name} ({io_error}: {end}); Linux 6.1 or later is needed"
            )))
        }
        other => other.doing(format_args!("load {name}")),
    }
}

fn load_xdp<'a>(programs: &'a mut Ebpf, name: &str) -> Result<&'a mut Xdp, Unavailable> {
    let program: &mut Xdp = program(programs, name)?;
    loaded(name, program.load()).map(|()| program)
}

fn attach_xdp(program: &mut Xdp, device: &Interface) -> Result<(), Unavailable> {
    let name = &device.name;
    match program.attach_to_if_index(device.index, XdpMode::Driver) {
        Err(ProgramError::SyscallError(error)) if error.io_error.raw_os_error() == Some(libc::EOPNOTSUPP) => {
            Err(needs::no_native_xdp(device))
        }
        outcome => outcome.map(drop).doing(format_args!(
            "attach to {name} in native mode (drivers limit the MTU and the number of queues; `floorcast doctor` shows them)"
        )),
    }
}

/// Everything of the XDP plane that does not touch a served interface.
pub fn xdp_pump(programs: &mut Ebpf, pair: &PumpPair) -> Result<(), Unavailable> {
    let sent: &mut RawTracePoint = program(programs, "xdp_sent")?;
    loaded("xdp_sent", sent.load())?;
    sent.attach("xdp_devmap_xmit").doing("attach to the xdp_devmap_xmit tracepoint")?;
    load_xdp(programs, "xdp_copy")?;
    attach_xdp(load_xdp(programs, "xdp_pump")?, &pair.far)
}

pub fn xdp_ingress(programs: &mut Ebpf, devices: &[Interface]) -> Result<(), Unavailable> {
    let ingress = load_xdp(programs, "xdp_ingress")?;
    devices.iter().try_for_each(|device| attach_xdp(ingress, device))
}

pub fn tc(programs: &mut Ebpf, pair: &PumpPair, devices: &[Interface]) -> Result<(), Unavailable> {
    attach_xdp(load_xdp(programs, "tc_land")?, &pair.near)?;
    attach_xdp(load_xdp(programs, "tc_bounce")?, &pair.far)?;
    for (name, devices) in [("tc_pump", std::slice::from_ref(&pair.near)), ("tc_ingress", devices)]
    {
        let classifier: &mut SchedClassifier = program(programs, name)?;
        loaded(name, classifier.load())?;
        for device in devices {
            let options = tc_options(device, pair.filter_priority());
            let attached =
                classifier.attach_with_options(&device.name, TcAttachType::Ingress, options);
            attached.doing(format_args!("attach {name} to {}", device.name))?;
        }
    }
    Ok(())
}

fn tc_options(device: &Interface, priority: u16) -> TcAttachOptions {
    if KernelVersion::current().is_ok_and(|version| version >= KernelVersion::new(6, 6, 0)) {
        return TcAttachOptions::TcxOrder(LinkOrder::default());
    }
    // If this fails because the qdisc is there, all is well; if not, attaching will say so.
    let _: Result<(), TcError> = qdisc_add_clsact(&device.name);
    TcAttachOptions::Netlink(NlOptions { priority, handle: FILTER_HANDLE, ..NlOptions::default() })
}
