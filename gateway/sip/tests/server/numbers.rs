//! Identities and dialled numbers, as IMS cores and phones write them.

use floorcast_sip::{Line, Message};
use serde_json::json;

use crate::lab::*;

fn dial(lab: &mut Lab, uri: &str, asserted: &str) -> Message {
    let request = lab.approach("alice", "nobody").request("INVITE");
    let request = Message { line: Line::Request("INVITE".into(), uri.into()), ..request };
    let request = request.with("P-Asserted-Identity", asserted);
    lab.ask("alice", request.containing([sdp(&media("alice"))]))
}

#[test]
fn a_user_is_known_by_every_form_of_their_number() {
    for listed in ["tel:+1-555-0100", "sip:+15550100@ims.test", "sip:+15550100@ims.test;user=phone"]
    {
        for (asserted, status) in [
            ("<tel:+15550100>", 200),
            ("\"A\" <TEL:+1(555)01.00;cpc=ordinary>", 200),
            ("tel:+15550100;verstat=TN-Validation-Passed", 200),
            ("<tel:555-0100;phone-context=+1>", 200),
            ("<sip:+15550100@ims.test>", 200),
            ("<sip:+15550100@ims.test.>", 200),
            ("<sip:%2B1-555-0100@other.test:5060;user=phone>", 200),
            ("<sip:+15550100;npdi;rn=+15550000@ims.test;user=phone>", 200),
            ("<sip:unknown@ims.test>, <tel:+15550100>", 200),
            ("<tel:+15550101>", 404),
            ("<tel:15550100;phone-context=ims.test>", 404),
        ] {
            let mut lab = Lab::new();
            lab.put_user("bob", json!({"sip_identity": listed}));
            assert_eq!(
                dial(&mut lab, "sip:chat@test", asserted).status(),
                status,
                "{asserted} as {listed}"
            );
            assert_eq!(lab.leg("bob").is_some(), status == 200);
        }
    }
}

#[test]
fn nobody_passes_for_a_number_by_what_a_core_does_not_check() {
    for (listed, asserted) in [
        ("tel:+15550100", "<sip:0100@ims.test;phone-context=+1555>"),
        ("sip:700@ims.test", "<sip:700@other.test;phone-context=ims.test>"),
        ("sip:700@ims.test", "<sip:700@tenant.ims.test;user=phone>"),
        ("sip:700@ims.test", "<sip:7.00@ims.test>"),
        ("sip:+15550100@ims.test", "<sip:+15550100@other.test>"),
    ] {
        let mut lab = Lab::new();
        lab.put_user("bob", json!({"sip_identity": listed}));
        assert_eq!(dial(&mut lab, "sip:chat@test", asserted).status(), 404, "{asserted}");
    }
}

#[test]
fn a_group_is_reached_by_every_form_of_its_number() {
    for listed in ["sip:700@test", "tel:700;phone-context=test", "sip:700@groups.example"] {
        for (dialled, status) in [
            ("sip:700@test", 200),
            ("tel:700", 200),
            ("tel:7-0-0;phone-context=test", 200),
            ("sip:700;phone-context=test@ims.example;user=phone", 200),
            ("sip:700;phone-context=001.01.eps.test@test;user=dialstring", 200),
            ("sip:700@192.0.2.1:5060;transport=udp", 200),
            ("sip:700@elsewhere.example", 404),
            ("sip:700;phone-context=contest@test;user=phone", 404),
            ("tel:+700", 404),
        ] {
            let mut lab = Lab::new();
            lab.put_group("chat", json!({"aliases": [listed]}));
            let response = dial(&mut lab, dialled, "<sip:alice@test>");
            assert_eq!(response.status(), status, "{dialled} as {listed}");
        }
    }
}

#[test]
fn a_name_is_dialled_at_the_server_or_with_a_final_dot() {
    for dialled in ["sip:chat@192.0.2.1", "sip:chat@TEST."] {
        assert_eq!(dial(&mut Lab::new(), dialled, "<sip:alice@test>").status(), 200);
    }
}

#[test]
fn a_number_that_two_have_is_the_one_in_the_callers_domain_or_neither() {
    let mut lab = Lab::new();
    lab.put_group("chat", json!({"aliases": ["sip:700@one.example"]}));
    lab.put_group("other", json!({"aliases": ["sip:700@two.example"]}));
    assert_eq!(dial(&mut lab, "tel:700", "<sip:alice@test>").status(), 404);
    lab.put_user("alice", json!({"sip_identity": "sip:alice@two.example"}));
    assert_eq!(dial(&mut lab, "tel:700", "<sip:alice@test>").status(), 200);
    assert_eq!(lab.size("group:other"), Some(1));
    lab.put_group("other", json!({}));
    assert_eq!(dial(&mut lab, "tel:700", "<sip:alice@test>").status(), 200);
    assert_eq!(lab.size("group:chat"), Some(1));
}

#[test]
fn a_preferred_identity_counts_only_behind_an_anonymous_from() {
    for (from, status) in [("sip:anonymous@anonymous.invalid", 200), ("sip:mallory@test", 404)] {
        let mut lab = Lab::new();
        let mut request = lab.approach("alice", "chat").request("INVITE");
        request.headers.retain(|(name, _)| name != "From");
        let request = request.with("From", format!("<{from}>;tag=1"));
        let request = request.with("P-Preferred-Identity", "<sip:alice@test>");
        assert_eq!(lab.ask("alice", request.containing([sdp(&media("alice"))])).status(), status);
    }
}
