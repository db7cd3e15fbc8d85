//! The commands that drive a running gateway. [`catalogue`] lists them; the rest makes clap's
//! commands, the requests and the output from that list.

mod action;
mod catalogue;
mod fields;
mod special;
mod view;

use std::process::ExitCode;

use clap::{ArgMatches, Command, FromArgMatches};
use floorcast_client::{Access, Refusal, Unreachable};

pub use self::action::escaped;
use self::action::{Action, Invocation};
use self::catalogue::{ACTIONS, NOUNS};
pub use self::fields::read_bytes;
pub use self::view::{ReaderGone, warn, write};
use crate::telemetry;

pub const EXIT_CODES: &str = "\
Every command exits with 0 on success, 2 for wrong usage, and 1 for any other failure. Those that \
have --json also use 3 (no answer), 4 (not found), 5 (refused), 6 (not authorised), 7 (busy, \
draining or standing by) and 8 (the wait ran out).";

/// A failure that the command itself finds.
#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("{0}")]
    Usage(String),
    #[error("it exists already; --replace puts these settings in place of all that it has")]
    Exists,
    #[error("{0} call(s) have not ended, and the gateway goes on draining")]
    TimedOut(u64),
}

/// One of the catalogue's commands, with its arguments.
#[derive(Debug)]
pub struct Control {
    action: &'static Action,
    matches: ArgMatches,
}

impl Control {
    pub fn run(self) -> ExitCode {
        let Self { action, matches } = self;
        let work = || {
            let api = Access::from_arg_matches(&matches)?.connect()?;
            (action.run)(&Invocation { action, matches: &matches, api })
        };
        match work() {
            Err(error) if !error.is::<view::ReaderGone>() => {
                telemetry::report_failure(&error);
                exit_code(&error).into()
            }
            _ => ExitCode::SUCCESS,
        }
    }
}

fn exit_code(error: &anyhow::Error) -> u8 {
    let status = error.downcast_ref::<Refusal>().map(|refusal| refusal.status);
    match (error.downcast_ref::<Failure>(), status) {
        (Some(Failure::Usage(_)), _) => 2,
        _ if error.is::<Unreachable>() => 3,
        (_, Some(404)) => 4,
        (_, Some(401 | 403)) => 6,
        (_, Some(307 | 429 | 500..)) => 7,
        (Some(Failure::Exists), _) | (_, Some(_)) => 5,
        (Some(Failure::TimedOut(_)), _) => 8,
        (None, None) => 1,
    }
}

impl clap::Subcommand for Control {
    fn augment_subcommands(mut root: Command) -> Command {
        for action in ACTIONS {
            root = match action.name.split_once(' ') {
                None => root.subcommand(action.command(action.name)),
                Some((noun, verb)) => {
                    if root.find_subcommand(noun).is_none() {
                        root = root.subcommand(noun_command(noun));
                    }
                    root.mut_subcommand(noun, |own| own.subcommand(action.command(verb)))
                }
            };
        }
        root
    }

    fn augment_subcommands_for_update(root: Command) -> Command {
        Self::augment_subcommands(root)
    }

    fn has_subcommand(name: &str) -> bool {
        ACTIONS.iter().any(|action| action.name.split(' ').next() == Some(name))
    }
}

fn noun_command(noun: &'static str) -> Command {
    let about = NOUNS.iter().find(|(name, _)| *name == noun).map_or("", |(_, about)| about);
    let command = Command::new(noun).about(about).alias(format!("{noun}s"));
    command.subcommand_required(true).arg_required_else_help(true)
}

impl FromArgMatches for Control {
    fn from_arg_matches(mut matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut words = Vec::new();
        while let Some((word, inner)) = matches.subcommand() {
            words.push(word);
            matches = inner;
        }
        let action = ACTIONS.iter().find(|action| action.name == words.join(" "));
        let action =
            action.ok_or_else(|| clap::Error::new(clap::error::ErrorKind::InvalidSubcommand))?;
        Ok(Self { action, matches: matches.clone() })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|fresh| *self = fresh)
    }
}
