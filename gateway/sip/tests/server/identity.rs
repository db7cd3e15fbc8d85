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
