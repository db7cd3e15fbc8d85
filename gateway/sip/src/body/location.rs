//! Location configuration, requests and reports (TS 24.379, clause 13 and annex F.3).

use floorcast_core::bearer::{Location, Report, Reporting};
use floorcast_core::exchange::Payload;

use super::{Fault, malformed, payload, xml};

/// The media type.
pub const TYPE: &str = "application/vnd.3gpp.mcptt-location-info+xml";
const ROOT: &str = "location-info";

/// The report in a document, if it has one with a cell or a service area.
pub fn read(bytes: &[u8]) -> Result<Option<Report>, Fault> {
    let document = xml::parse(bytes, ROOT)?;
    let Some(report) = xml::all(document.root_element(), "Report").next() else { return Ok(None) };
    let value = |name| match xml::all(report, name).next() {
        Some(own) if xml::attribute(own, "type") == Some("Encrypted") => Err(Fault::Encrypted),
        _ => Ok(xml::value(report, name)),
    };
    let cell = value("CurrentServingEcgi")?.or(value("CurrentServingNcgi")?);
    let cell = cell.map(|own| own.parse()).transpose();
    let area = value("MbmsSaId")?.map(|own| own.parse()).transpose();
    let location = Location {
        cell: cell.map_err(|why| malformed(format!("the serving cell: {why}")))?,
        area: area.map_err(|_| malformed("<MbmsSaId> must be a number from 0 to 65535"))?,
        trigger: xml::value(report, "TriggerId").and_then(|own| own.parse().ok()),
    };
    Ok((location.cell.is_some() || location.area.is_some()).then_some(Report::Location(location)))
}

/// Replaces a client's configuration. With `None` it has no triggers.
pub fn configure(reporting: Option<Reporting>) -> Payload {
    let mut triggers = String::new();
    if let Some(Reporting { cell_change, area_change, period_s, .. }) = reporting {
        if cell_change {
            triggers += "<CellChange><AnyCellChange TriggerId=\"cell\"/></CellChange>";
        }
        if area_change {
            triggers += "<MbmsSaChange><AnyMbmsSaChange TriggerId=\"area\"/></MbmsSaChange>";
        }
        if let Some(seconds) = period_s.map(|period| period.get()) {
            triggers += &format!("<PeriodicReport TriggerId=\"period\">{seconds}</PeriodicReport>");
        }
        triggers += "<McpttSignallingEvent><LocationConfigurationReceived TriggerId=\"configured\"/>\
                     </McpttSignallingEvent>";
    }
    let wanted = |element: &str, interval: u32| {
        format!(
            "<{element}><ServingEcgi/><MbmsSaId/>\
             <minimumIntervalLength>{interval}</minimumIntervalLength></{element}>"
        )
    };
    // The schema requires GeographicalAreaChange. Empty, it triggers nothing.
    document(&format!(
        "<Configuration ConfigScope=\"Full\">{}{}<TriggeringCriteria>{triggers}\
         <GeographicalAreaChange/></TriggeringCriteria></Configuration>",
        wanted(
            "NonEmergencyLocationInformation",
            reporting.map_or(1, |own| own.min_interval_s.get())
        ),
        wanted("EmergencyLocationInformation", 1),
    ))
}

/// Asks for a report now.
pub fn request(id: &str) -> Payload {
    document(&format!("<Request RequestId=\"{}\"/>", xml::escape(id)))
}

fn document(content: &str) -> Payload {
    let namespace = "urn:3gpp:ns:mcpttLocationInfo:1.0";
    payload(TYPE, format!("{}<{ROOT} xmlns=\"{namespace}\">{content}</{ROOT}>", xml::DECLARATION))
}
