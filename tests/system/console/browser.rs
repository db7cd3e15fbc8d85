//! Chromium with one tab, driven over the DevTools protocol.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Stdio};
use std::sync::mpsc::{self, Receiver};

use anyhow::{Context, Result, ensure};
use floorcast_rig::{Namespace, PATIENCE, eventually};
use serde_json::{Value, json};
use tempfile::TempDir;

pub const PROGRAM: &str = "chromium-headless-shell";
/// The protocol is spoken on descriptors 3 and 4.
const PLUMBING: &str = r#"exec "$0" "$@" 3<&0 4>&1 </dev/null >/dev/null"#;
const FLAGS: &str = "--remote-debugging-pipe --disable-gpu --disable-quic --no-first-run \
    --disable-background-networking --disable-component-update --disable-sync --no-proxy-server \
    --disable-dev-shm-usage --mute-audio --lang=en-GB";

pub struct Browser {
    child: Child,
    messages: Receiver<Value>,
    session: Option<Value>,
    last_id: u64,
    /// The notifications that came before the latest answer.
    pub events: Vec<Value>,
    pub profile: TempDir,
}

impl Browser {
    pub fn start(host: &Namespace) -> Result<Self> {
        let profile = tempfile::tempdir()?;
        let mut command = host.command("sh");
        command.args(["-c", PLUMBING, PROGRAM]).args(FLAGS.split_whitespace());
        // It does not start as root otherwise.
        command.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
        command.arg(format!("--user-data-dir={}", profile.path().display()));
        command.stderr(std::fs::File::create(profile.path().join("stderr"))?);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let output = BufReader::new(child.stdout.take().context("no pipe")?);
        let (sender, messages) = mpsc::channel();
        std::thread::spawn(move || {
            let mut parsed =
                output.split(0).map_while(|text| serde_json::from_slice(&text.ok()?).ok());
            parsed.try_for_each(|message: Value| sender.send(message))
        });
        let mut browser =
            Self { child, messages, session: None, last_id: 0, events: Vec::new(), profile };
        let tab = browser.ask("Target.createTarget", json!({"url": "about:blank"}))?;
        let attach = json!({"targetId": tab["targetId"], "flatten": true});
        browser.session = Some(browser.ask("Target.attachToTarget", attach)?["sessionId"].take());
        Ok(browser)
    }

    pub fn ask(&mut self, method: &str, params: Value) -> Result<Value> {
        self.last_id += 1;
        let mut request = json!({"id": self.last_id, "method": method, "params": params});
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        self.child
            .stdin
            .as_ref()
            .context("no pipe")?
            .write_all(format!("{request}\0").as_bytes())?;
        loop {
            let mut message = self.messages.recv_timeout(PATIENCE).with_context(|| {
                let log = std::fs::read_to_string(self.profile.path().join("stderr"));
                format!("{PROGRAM} did not answer {method}: {}", log.unwrap_or_default())
            })?;
            if message["id"] == self.last_id {
                ensure!(message["error"].is_null(), "{method}: {}", message["error"]);
                return Ok(message["result"].take());
            }
            self.events.push(message);
        }
    }
}

impl Drop for Browser {
    /// It ends, with all its processes, when its pipe closes.
    fn drop(&mut self) {
        drop(self.child.stdin.take());
        if eventually("Chromium has ended", || Ok(self.child.try_wait()?)).is_err() {
            _ = self.child.kill().and_then(|()| self.child.wait());
        }
    }
}
