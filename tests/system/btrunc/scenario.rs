//! SIPp scenarios for a far core, put together step by step. `[user]` asks in group 900.

const LOG: &str = r#"<ereg regexp=".*" search_in="msg" assign_to="whole"/><log message="[$whole]END OF MESSAGE"/>"#;
const SDP: &str = "Contact: <sip:tcf@[local_ip]:[local_port]>
Content-Type: application/sdp
Content-Length: [len]

v=0
o=- 1 1 IN IP4 [local_ip]
s=-
c=IN IP4 [local_ip]
t=0 0
m=audio [voice_port] RTP/AVP 96
a=rtpmap:96 AMR-WB/16000";
const EMPTY: &str = "Content-Length: 0";

#[derive(Default)]
pub struct Scenario {
    steps: String,
    cseq: u32,
    /// It has the gateway's side of the dialog.
    is_in_dialog: bool,
}

fn header(said: &str) -> String {
    if said.is_empty() { String::new() } else { format!("Ptt-Extension: {said}\n") }
}

/// Fails the call unless the header matches.
fn check(said: &str) -> String {
    let check = format!(
        r#"<ereg regexp="{said}" search_in="hdr" header="Ptt-Extension:" check_it="true" assign_to="whole"/>"#
    );
    if said.is_empty() { String::new() } else { check }
}

impl Scenario {
    pub fn text(&self) -> String {
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<scenario name=\"A core\">\n{}</scenario>\n",
            self.steps
        )
    }

    fn step(mut self, step: &str) -> Self {
        self.steps += &format!("{step}\n");
        self
    }

    fn send(self, method: &str, branch: &str, rest: &str) -> Self {
        let to = if self.is_in_dialog { "[$remote]" } else { " <sip:900@[remote_ip]>" };
        let (cseq, repeat) = (self.cseq, if method == "ACK" { "" } else { r#" retrans="5000""# });
        self.step(&format!(
            "<send{repeat}><![CDATA[
{method} sip:900@[remote_ip]:[remote_port] SIP/2.0
Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK[pid]x{cseq}{branch}
Max-Forwards: 70
From: <sip:[user]@[local_ip]>;tag=[pid]
To:{to}
Call-ID: [call_id]
CSeq: {cseq} {method}
{rest}
]]></send>"
        ))
    }

    fn receive(mut self, what: &str, remote: &str, said: &str) -> Self {
        let note =
            format!(r#"<ereg regexp=".*" search_in="hdr" header="{remote}:" assign_to="remote"/>"#);
        self.is_in_dialog = true;
        self.step(&format!(
            r#"<recv {what}><action>{note}{}{LOG}</action></recv><Reference variables="remote"/>"#,
            check(said)
        ))
    }

    /// Sends a request, and expects this answer.
    pub fn ask(mut self, method: &str, said: &str, status: u16, answer: &str) -> Self {
        self.cseq += 1;
        let body = match method {
            "INVITE" => SDP,
            "MESSAGE" => "Content-Type: text/plain\nContent-Length: [len]\n\nfall in",
            _ => EMPTY,
        };
        let asked = self
            .send(method, "", &(header(said) + body))
            .step(r#"<recv response="100" optional="true"/>"#);
        let answered = asked.receive(&format!(r#"response="{status}""#), "To", answer);
        if method == "INVITE" {
            answered.send("ACK", if status < 300 { "a" } else { "" }, EMPTY)
        } else {
            answered
        }
    }

    fn respond(self, status: u16, tag: &str, rest: &str, attributes: &str) -> Self {
        self.step(&format!(
            "<send {attributes}><![CDATA[
SIP/2.0 {status} Answer
[last_Via:]
[last_From:]
[last_To:]{tag}
[last_Call-ID:]
[last_CSeq:]
{rest}
]]></send>"
        ))
    }

    /// Expects a request, and gives this answer.
    pub fn answer(self, method: &str, said: &str, status: u16, answer: &str) -> Self {
        let tag = if self.is_in_dialog { "" } else { ";tag=[pid]" };
        let body = if method == "INVITE" && status < 300 { SDP } else { EMPTY };
        let asked = self.receive(&format!(r#"request="{method}""#), "From", said);
        let answered = asked.respond(status, tag, &(header(answer) + body), "");
        if method == "INVITE" { answered.receive(r#"request="ACK""#, "From", "") } else { answered }
    }

    /// Waits for the test's cue.
    pub fn pause(self) -> Self {
        self.step(r#"<recv request="OPTIONS"/>"#)
    }

    /// Logs and accepts every INFO, until the trunk is ended.
    pub fn follow_status(self) -> Self {
        let waiting =
            self.step(r#"<label id="next"/><recv request="BYE" optional="true" next="ended"/>"#);
        let told = waiting.receive(r#"request="INFO""#, "From", "pttinfo").respond(
            200,
            "",
            EMPTY,
            r#"next="next""#,
        );
        told.step(r#"<label id="ended"/>"#).respond(200, "", EMPTY, "")
    }
}
