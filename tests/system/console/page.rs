//! The console as a dispatcher meets it: reading, pointing and typing.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use floorcast_rig::{Gateway, Namespace, eventually};
use serde_json::{Value, json};

use super::browser::Browser;
use super::desk::Desk;
use crate::Outcome;
use crate::bed::LOOPBACK;

/// Names a folder to put screenshots in.
pub const SCREENSHOTS: &str = "FLOORCAST_SCREENSHOTS";

pub struct Page {
    pub browser: Browser,
    origin: String,
    _desk: Desk,
}

impl Page {
    pub fn open(host: &Namespace, gateway: &Gateway) -> Result<Self> {
        let api = SocketAddr::new(LOOPBACK, gateway.address.port());
        let desk = Desk::new(host, api)?;
        let browser = Browser::start(&desk.host)?;
        let mut page = Self { browser, origin: format!("http://{api}"), _desk: desk };
        for domain in ["Runtime", "Log", "Network"] {
            page.browser.ask(&format!("{domain}.enable"), json!({}))?;
        }
        page.resize(1440, 900)?;
        page.prefer("dark")?;
        page.load()?;
        Ok(page)
    }

    pub fn load(&mut self) -> Outcome {
        self.browser.ask("Page.navigate", json!({"url": format!("{}/", self.origin)}))?;
        self.until("document.body?.dataset.standing")
    }

    pub fn resize(&mut self, width: u32, height: u32) -> Outcome {
        let size =
            json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.browser.ask("Emulation.setDeviceMetricsOverride", size).map(drop)
    }

    pub fn prefer(&mut self, scheme: &str) -> Outcome {
        let features = json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]});
        self.browser.ask("Emulation.setEmulatedMedia", features).map(drop)
    }

    pub fn evaluate(&mut self, script: &str) -> Result<Value> {
        let request = json!({"expression": script, "returnByValue": true, "awaitPromise": true});
        let mut answer = self.browser.ask("Runtime.evaluate", request)?;
        ensure!(answer["exceptionDetails"].is_null(), "{script}: {}", answer["exceptionDetails"]);
        Ok(answer["result"]["value"].take())
    }

    pub fn until(&mut self, condition: &str) -> Outcome {
        let outcome = eventually(condition, || {
            let holds = self.evaluate(&format!("Boolean({condition})"))? == true;
            if !holds {
                std::thread::sleep(Duration::from_millis(20));
            }
            Ok(holds.then_some(()))
        });
        outcome.with_context(|| {
            let text = self.evaluate("document.body.innerText").unwrap_or_default();
            format!("the page has {text}, and logged {:?}", self.complaints())
        })
    }

    /// Waits until something that matches `selector` is visible, and has all of `texts`.
    pub fn shows(&mut self, selector: &str, texts: &[&str]) -> Outcome {
        self.until(&find(selector, texts))
    }

    pub fn lacks(&mut self, selector: &str, texts: &[&str]) -> Outcome {
        self.until(&format!("!{}", find(selector, texts)))
    }

    pub fn has(&mut self, count: usize, selector: &str) -> Outcome {
        self.until(&format!("document.querySelectorAll({}).length === {count}", json!(selector)))
    }

    pub fn count(&mut self, selector: &str) -> Result<u64> {
        let script = format!("document.querySelectorAll({}).length", json!(selector));
        self.evaluate(&script)?.as_u64().context("not a number")
    }

    /// With the mouse, which then leaves.
    pub fn click(&mut self, selector: &str, text: &str) -> Outcome {
        self.shows(selector, &[text])?;
        let [x, y]: [f64; 2] = serde_json::from_value(self.evaluate(&format!(
            "{{ const own = {}; own.scrollIntoView({{block: 'nearest'}});
               const box = own.getBoundingClientRect(); [box.x + box.width / 2, box.y + box.height / 2] }}",
            find(selector, &[text])
        ))?)?;
        for kind in ["mousePressed", "mouseReleased"] {
            let event = json!({"type": kind, "x": x, "y": y, "button": "left", "clickCount": 1});
            self.browser.ask("Input.dispatchMouseEvent", event)?;
        }
        let away = json!({"type": "mouseMoved", "x": 0, "y": 0});
        self.browser.ask("Input.dispatchMouseEvent", away).map(drop)
    }

    pub fn press(&mut self, key: &str) -> Outcome {
        let (text, code) = match key {
            "Enter" => ("\r", 13),
            "Tab" => ("", 9),
            _ => (if key.len() == 1 { key } else { "" }, 0),
        };
        for (kind, text) in [("keyDown", text), ("keyUp", "")] {
            let event =
                json!({"type": kind, "key": key, "text": text, "windowsVirtualKeyCode": code});
            self.browser.ask("Input.dispatchKeyEvent", event)?;
        }
        Ok(())
    }

    /// Types into whatever has the focus, and presses Enter.
    pub fn enter(&mut self, text: &str) -> Outcome {
        self.browser.ask("Input.insertText", json!({"text": text}))?;
        self.press("Enter")
    }

    pub fn photograph(&mut self, name: &str) -> Outcome {
        let Some(folder) = std::env::var_os(SCREENSHOTS) else { return Ok(()) };
        let shot = self.browser.ask("Page.captureScreenshot", json!({"format": "png"}))?;
        let image = BASE64_STANDARD.decode(shot["data"].as_str().context("no image")?)?;
        std::fs::create_dir_all(&folder)?;
        Ok(std::fs::write(Path::new(&folder).join(format!("{name}.png")), image)?)
    }

    /// The address of each request that the page has made.
    pub fn requests(&self) -> impl Iterator<Item = &str> {
        let sent = self.browser.events.iter();
        sent.filter(|event| event["method"] == "Network.requestWillBeSent")
            .filter_map(|event| event["params"]["request"]["url"].as_str())
    }

    /// Checks that no request left the origin, and that nothing was thrown or logged. Chromium itself
    /// logs each request that fails, so those that a test brings about are `expected`, by their text.
    pub fn finish(mut self, expected: &[&str]) -> Outcome {
        self.evaluate("0")?;
        let own = format!("{}/", self.origin);
        ensure!(self.requests().any(|url| url.contains("/v1/")), "no requests were seen");
        // Chromium's own audio controls have their icons in data: URLs.
        let is_own = |url: &str| {
            url.trim_start_matches("blob:").starts_with(&own) || url.starts_with("data:")
        };
        let foreign: Vec<&str> = self.requests().filter(|url| !is_own(url)).collect();
        ensure!(foreign.is_empty(), "requests left the origin: {foreign:?}");
        let mut complaints = self.complaints();
        complaints.retain(|own| !expected.iter().any(|text| own.contains(text)));
        ensure!(complaints.is_empty(), "{complaints:#?}");
        Ok(())
    }

    fn complaints(&self) -> Vec<String> {
        let complaint = |event: &Value| match (event["method"].as_str()?, &event["params"]["entry"])
        {
            ("Runtime.exceptionThrown" | "Runtime.consoleAPICalled", _) => {
                Some(event["params"].to_string())
            }
            ("Log.entryAdded", entry) if entry["level"] != "verbose" => {
                Some(format!("{} {}", entry["text"], entry["url"]))
            }
            _ => None,
        };
        self.browser.events.iter().filter_map(complaint).collect()
    }
}

fn find(selector: &str, texts: &[&str]) -> String {
    format!(
        "[...document.querySelectorAll({})].find(own => own.checkVisibility() && {}.every(text => own.innerText.includes(text)))",
        json!(selector),
        json!(texts)
    )
}
