//! Repeats why tests failed at the end of the output, which is often all that a CI service keeps.

use std::io::{self, BufRead, BufReader};
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};

use crate::shell::show;

/// Runs `cargo test`. Its error holds the failed tests' reports.
pub fn run(tests: &mut Command) -> anyhow::Result<()> {
    let line = show(tests);
    let mut child = tests.stdout(Stdio::piped()).spawn().context("cannot run cargo")?;
    let reports = pass_on(BufReader::new(child.stdout.take().context("no pipe")?))?;
    ensure!(child.wait()?.success(), "`{line}` failed\n{reports}");
    Ok(())
}

/// Prints the output of test programs as it comes, and returns the reports of failures in it.
pub fn pass_on(output: impl BufRead) -> io::Result<String> {
    let (mut reports, mut is_report) = (String::new(), false);
    for line in output.split(b'\n') {
        let line = String::from_utf8_lossy(&line?).into_owned() + "\n";
        print!("{line}");
        is_report = line == "failures:\n" || (is_report && !line.starts_with("test result:"));
        if is_report {
            reports += &line;
        }
    }
    Ok(reports)
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_reports_are_kept() {
        let report = "failures:\n\n---- b ----\nno grant\n\nfailures:\n    b\n";
        let output = format!("running 2\n{report}test result: bad\nrunning 0\n");
        assert_eq!(super::pass_on(output.as_bytes()).unwrap(), report);
    }
}
