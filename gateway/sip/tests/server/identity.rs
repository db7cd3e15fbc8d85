//! Who is believed, and the built-in registrar.

use floorcast_sip::{Message, digest};
use serde_json::json;

use crate::lab::*;

fn strangers() -> Lab {
    let mut lab = Lab::new();
    lab.put_user("alice", json!({"password": "correct horse"}));
    lab.is_trusting = false;
    lab
}

fn answering(request: &Message, challenge: &Message, password: &str) -> Message {
    digest::authorise(request.clone(), challenge, ("alice", password), "cnonce").unwrap()
}

#[test]
fn an_asserted_identity_counts_only_from_a_trusted_address() {
    let mut lab = Lab::new();
    for (is_trusting, status) in [(false, 403), (true, 200)] {
        lab.is_trusting = is_trusting;
        let request = lab
            .publication("eve", "bob", &["chat"])
            .with("P-Asserted-Identity", "<tel:+15550100>, <sip:bob@test>");
        assert_eq!(lab.ask("eve", request).status(), status);
    }
}

#[test]
fn a_password_is_checked_and_its_proof_cannot_be_used_twice_or_late() {
    let mut lab = strangers();
    let request = lab.approach("alice", "alice").request("REGISTER");
    let challenge = lab.ask("alice", request.clone());
    assert_eq!(lab.ask("alice", answering(&request, &challenge, "wrong")).status(), 403);
    let proof = answering(&request, &challenge, "correct horse");
    assert_eq!(
        lab.ask("alice", proof.clone()).header("Contact"),
        Some("<sip:192.0.2.9:6000>;expires=3600")
    );
    let challenge = lab.ask("alice", proof);
    assert!(challenge.header("WWW-Authenticate").unwrap().contains("stale=true"));
    lab.wait(61_000);
    assert_eq!(lab.ask("alice", answering(&request, &challenge, "correct horse")).status(), 401);
}

#[test]
fn a_password_proves_its_own_user_only_and_is_not_stored() {
    let mut lab = strangers();
    let request =
        lab.publication("alice", "bob", &["chat"]).with("P-Asserted-Identity", "<sip:bob@test>");
    let challenge = lab.ask("alice", request.clone());
    assert_eq!(
        verdict(&lab.ask("alice", answering(&request, &challenge, "correct horse"))),
        (403, Some(100))
    );
    assert!(!lab.records.values().any(|record| String::from_utf8_lossy(record).contains("horse")));
}

#[test]
fn a_registration_needs_its_password_from_a_trusted_address_too_until_that_is_removed() {
    let mut lab = strangers();
    lab.is_trusting = true;
    for (settings, status) in [(json!({"alias": "A"}), 401), (json!({"password": ""}), 200)] {
        lab.put_user("alice", settings);
        let request = lab.approach("alice", "alice").request("REGISTER");
        assert_eq!(lab.ask("alice", request).status(), status);
    }
}

#[test]
fn a_stranger_cannot_aim_the_servers_requests_at_another_host() {
    let mut lab = strangers();
    let mut alice = lab.approach("alice", "chat");
    let request = alice
        .request("INVITE")
        .with("Record-Route", "<sip:192.0.2.9:6010;lr>")
        .containing([sdp(&media("alice"))]);
    let challenge = lab.ask("alice", request.clone());
    lab.send("alice", answering(&request, &challenge, "correct horse"));
    lab.accepted("alice", &mut alice);
    lab.put_user("alice", json!({"enabled": false}));
    lab.expect("alice", "BYE");
}

#[test]
fn a_user_whose_registration_has_ended_cannot_be_reached() {
    let mut lab = Lab::new();
    let request = lab.approach("bob", "bob").request("REGISTER").with("Expires", 0);
    assert_eq!(lab.ask("bob", request).header("Contact"), None);
    assert_eq!(lab.refusal("alice", to("bob")), (480, None));
    lab.wait(3_600_000);
    assert_eq!(lab.refusal("alice", to("carol")), (480, None));
    lab.is_quiet();
}

fn algorithms(challenge: &Message) -> Vec<&str> {
    let lines = challenge.lines("WWW-Authenticate");
    lines.map(|line| line.split_once("algorithm=").unwrap().1).collect()
}

/// Registers Alice under a user name, answering the challenge in this algorithm.
fn register_as(lab: &mut Lab, name: &str, algorithm: &str, password: &str) -> Message {
    let request = lab.approach("alice", "alice").request("REGISTER");
    let mut challenge = lab.ask("alice", request.clone());
    let line = challenge.header("WWW-Authenticate").unwrap().split_once("algorithm=").unwrap().0;
    challenge.headers = vec![("WWW-Authenticate".into(), format!("{line}algorithm={algorithm}"))];
    lab.ask("alice", digest::authorise(request, &challenge, (name, password), "c").unwrap())
}

#[test]
fn credentials_that_answer_no_challenge_of_ours_get_one() {
    let mut lab = strangers();
    let guess = "0123456789abcdef0123456789abcdef";
    for fields in [
        "nonce=\"\",uri=\"sip:test\",response=\"\"".into(),
        "nonce=\"\",uri=\"sip:test\",response=\"\",algorithm=AKAv1-MD5".into(),
        "uri=\"sip:test\"".into(),
        format!("nonce=\"another server's\",uri=\"sip:test\",response=\"{guess}\""),
    ] {
        let credentials = format!("Digest username=\"alice@test\",realm=\"test\",{fields}");
        let request = lab.approach("alice", "alice").request("REGISTER");
        let request = request.with("Authorization", credentials);
        let challenge = lab.ask("alice", request.clone());
        assert_eq!((challenge.status(), algorithms(&challenge)), (401, vec!["MD5", "SHA-256"]));
        // Some clients leave the first credentials in.
        assert_eq!(
            lab.ask("alice", answering(&request, &challenge, "correct horse")).status(),
            200
        );
    }
}

#[test]
fn either_user_name_works_in_either_algorithm() {
    let mut lab = strangers().restarted();
    lab.is_trusting = false;
    for name in ["alice", "alice@test"] {
        for algorithm in ["MD5", "SHA-256"] {
            assert_eq!(register_as(&mut lab, name, algorithm, "correct horse").status(), 200);
            assert_eq!(register_as(&mut lab, name, algorithm, "wrong").status(), 403);
        }
    }
    assert_eq!(register_as(&mut lab, "alice@other", "MD5", "correct horse").status(), 403);
}

#[test]
fn a_user_can_be_held_to_one_algorithm() {
    let mut lab = strangers();
    for (only, other) in [("SHA-256", "MD5"), ("MD5", "SHA-256")] {
        lab.put_user("alice", json!({"digest_algorithm": only}));
        assert_eq!(register_as(&mut lab, "alice", only, "correct horse").status(), 200);
        assert_eq!(algorithms(&register_as(&mut lab, "alice", other, "correct horse")), [only]);
    }
}

#[test]
fn clients_that_stumble_over_a_second_challenge_still_register() {
    let mut lab = strangers();
    let request = lab.approach("alice", "alice").request("REGISTER");
    let challenge = lab.ask("alice", request.clone().with("User-Agent", "baresip v1.0.0"));
    assert_eq!(algorithms(&challenge), ["MD5"]);
    let mut proof = answering(&request, &challenge, "correct horse");
    let (_, credentials) = proof.headers.last_mut().unwrap();
    *credentials = credentials.replace("MD5", "SHA-256");
    assert_eq!(lab.ask("alice", proof).status(), 200);
}

#[test]
fn a_password_that_the_first_release_stored_works_as_it_did() {
    let mut lab = strangers();
    let mut entry: serde_json::Value = serde_json::from_slice(&lab.records["user/alice"]).unwrap();
    entry.as_object_mut().unwrap().remove("other_digests").unwrap();
    lab.records.insert("user/alice".into(), entry.to_string().into());
    let mut lab = lab.restarted();
    lab.is_trusting = false;
    assert_eq!(register_as(&mut lab, "alice", "MD5", "correct horse").status(), 200);
    assert_eq!(algorithms(&register_as(&mut lab, "alice", "SHA-256", "correct horse")), ["MD5"]);
    let refusal = register_as(&mut lab, "alice@test", "MD5", "correct horse");
    assert!(refusal.header("Warning").unwrap().contains("must be set again"), "{refusal:?}");
}
