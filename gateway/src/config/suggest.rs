//! Naming the key or the value that was probably meant.

use clap::Args;

use super::Arguments;

/// The top-level keys that are not flags.
const TABLES: [&str; 5] = ["calls", "users", "groups", "mbms_bearers", "mbms_reporting"];

/// Adds advice to serde's "unknown field `x`, expected one of `a`, `b`", and to its like for a
/// variant. At the top level serde knows only one section's keys, so the flags are gone by.
/// `at` names the table that was being read.
pub fn explain(message: &str, at: &str) -> String {
    let Some((complaint, expected)) = message.rsplit_once("`, expected ") else {
        return message.into();
    };
    let listed = expected.split('`').skip(1).step_by(2);
    // A call's legs are taken out before serde sees it.
    let listed = listed.chain(expected.contains("`max_packet_rate`").then_some("legs"));
    let settings = settings();
    let advice = match complaint.split_once(" `") {
        Some(("unknown field", key)) if at.is_empty() => {
            let keys = settings.iter().map(String::as_str).chain(TABLES);
            Some(did_you_mean(key, keys).unwrap_or("`floorcast run --help` lists them".into()))
        }
        Some(("unknown field", key)) if settings.contains(&key.replace('-', "_")) => {
            Some("it is a setting of the gateway, so put it above the first [table]".into())
        }
        Some(("unknown field" | "unknown variant", word)) => did_you_mean(word, listed),
        _ => None,
    };
    advice.map_or(message.into(), |advice| format!("{complaint}`; {advice}"))
}

fn settings() -> Vec<String> {
    let command = Arguments::augment_args(clap::Command::default());
    let flags = command.get_arguments().filter_map(clap::Arg::get_long);
    flags.filter(|&flag| flag != "config").map(|flag| flag.replace('-', "_")).collect()
}

/// The nearest in spelling, or else one that has the word as its first or last part.
pub fn did_you_mean<'a>(
    word: &str,
    known: impl Iterator<Item = &'a str> + Clone,
) -> Option<String> {
    let word = word.to_lowercase().replace(['-', ' '], "_");
    let distances = known.clone().map(|own| (strsim::osa_distance(&word, own), own));
    let near = distances.min().filter(|&(distance, _)| distance <= word.len().div_ceil(4));
    let (start, end) = (format!("{word}_"), format!("_{word}"));
    let longer = || known.clone().find(|own| own.starts_with(&start) || own.ends_with(&end));
    near.map(|(_, own)| own).or_else(longer).map(|own| format!("did you mean `{own}`?"))
}
