//! The commands that are more than one request and its answer.

use std::io::{BufRead, BufReader, IsTerminal};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::{Arg, Command, value_parser};
use serde_json::Value;

use super::action::{Invocation, escaped, switch};
use super::{Failure, fields, view};

const DRAIN_POLL: Duration = Duration::from_millis(200);

pub fn events_arguments(command: Command) -> Command {
    let count = Arg::new("count").long("count").value_name("N").value_parser(value_parser!(usize));
    command
        .arg(Arg::new("call").value_name("CALL").help("Only this call's"))
        .arg(count.help("Stop after so many"))
}

pub fn events(given: &Invocation) -> Result<()> {
    let query = given.word("call").map(|call| format!("?call={}", escaped(call)));
    let stream = given.api.stream("GET", &(given.path() + &query.unwrap_or_default()), "")?;
    if !given.wants_json() {
        view::print(&format!("{:<12}  {:<15}  {:<16}  DETAILS", "TIME (UTC)", "EVENT", "CALL"))?;
    }
    let lines = BufReader::new(stream).lines().map_while(Result::ok);
    let mut events =
        lines.filter_map(|line| serde_json::from_str(line.strip_prefix("data:")?).ok());
    for _ in 0..given.matches.get_one("count").copied().unwrap_or(usize::MAX) {
        let event: Value =
            events.next().ok_or_else(|| given.api.unreachable()).context("the events ended")?;
        view::print(&if given.wants_json() { event.to_string() } else { event_line(&event) })?;
    }
    Ok(())
}

fn event_line(event: &Value) -> String {
    let time = event["time_ms"].as_u64().map_or("-".into(), |ms| {
        let seconds = ms / 1000;
        format!(
            "{:02}:{:02}:{:02}.{:03}",
            seconds / 3600 % 24,
            seconds / 60 % 60,
            seconds % 60,
            ms % 1000
        )
    });
    let details = view::leaves("", event).into_iter();
    let details =
        details.filter(|[field, _]| !["time_ms", "event", "call"].contains(&field.as_str()));
    let details: Vec<String> = details.map(|pair| pair.join("=")).collect();
    let [what, call] = ["event", "call"].map(|field| view::cell(&event[field]));
    format!("{time:<12}  {what:<15}  {call:<16}  {}", details.join(" ")).trim_end().into()
}

pub fn drain_arguments(command: Command) -> Command {
    let timeout = Arg::new("timeout").long("timeout").value_name("SECONDS").requires("wait");
    command.args([
        switch("wait", "Return only when every call has ended or is empty"),
        timeout.value_parser(value_parser!(u64)).help("Stop waiting after this long"),
        switch("undo", "Take new calls again").conflicts_with("wait"),
    ])
}

pub fn drain(given: &Invocation) -> Result<()> {
    let Invocation { matches, api, .. } = given;
    let method = if matches.get_flag("undo") { "DELETE" } else { "PUT" };
    let path = format!("{}?ignore_empty={}", given.path(), matches.get_flag("wait"));
    let (mut state, started) = (api.send(method, &path, "")?.ok()?, Instant::now());
    while let Some(calls @ 1..) = state["calls"].as_u64().filter(|_| matches.get_flag("wait")) {
        if matches.get_one("timeout").is_some_and(|&most: &u64| started.elapsed().as_secs() >= most)
        {
            return Err(Failure::TimedOut(calls).into());
        }
        std::thread::sleep(DRAIN_POLL);
        state = api.get(&path)?;
        anyhow::ensure!(
            state["draining"] == true,
            "the drain was undone, or the gateway restarted"
        );
    }
    given.show(&state)
}

pub fn api_arguments(command: Command) -> Command {
    let methods = ["GET", "HEAD", "PUT", "POST", "PATCH", "DELETE"];
    command.args([
        Arg::new("method")
            .value_name("METHOD")
            .required(true)
            .value_parser(methods)
            .ignore_case(true),
        Arg::new("path").value_name("PATH").required(true).help("Such as /v1/calls?limit=10"),
        Arg::new("body")
            .value_name("BODY")
            .help("The body itself, or @FILE, or @- for standard input"),
    ])
}

/// The answer is passed on as it comes: byte for byte, unless that is to a terminal.
pub fn api(given: &Invocation) -> Result<()> {
    let [method, path, body] =
        ["method", "path", "body"].map(|id| given.word(id).unwrap_or_default());
    let method = method.to_uppercase();
    if !body.is_empty() && ["GET", "HEAD", "DELETE"].contains(&method.as_str()) {
        return Err(Failure::Usage(format!("{method} takes no body")).into());
    }
    let body =
        body.strip_prefix('@').map_or(Ok(body.into()), |file| fields::read(file.as_ref()))?;
    let path = format!("/{}", path.trim_start_matches('/'));
    let (mut answer, mut line) =
        (BufReader::new(given.api.stream(&method, &path, &body)?), Vec::new());
    let is_terminal = std::io::stdout().is_terminal();
    while answer.read_until(b'\n', &mut line).with_context(|| given.api.unreachable())? > 0 {
        if is_terminal {
            view::print(String::from_utf8_lossy(&line).trim_end())?;
        } else {
            view::write(&line)?;
        }
        line.clear();
    }
    Ok(())
}
