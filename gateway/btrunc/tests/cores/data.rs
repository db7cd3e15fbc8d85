//! The flows of short data.

use floorcast_core::Error;
use serde_json::{Value, json};

use crate::net::{G, H, Net, V, W, from, name};

fn send(net: &mut Net, core: usize, sender: &str, to: &str) -> String {
    let id = net
        .desk(core)
        .send_data(from(json!({"sender": sender, "to": to, "text": "集合"})))
        .unwrap();
    net.settle();
    id
}

fn inbox(net: &Net, core: usize) -> Vec<Value> {
    net.cores[core].tcf.view_data("").filter(|own| own["received"] == true).collect()
}

fn acknowledge(net: &mut Net, core: usize) -> Result<(), Error> {
    let message = inbox(net, core).pop().unwrap();
    assert_eq!(message["text"], "集合");
    let outcome = net.desk(core).acknowledge_data(message["name"].as_str().unwrap());
    net.settle();
    outcome
}

fn status(net: &Net, core: usize, id: &str) -> Value {
    net.cores[core].tcf.view_datum(id).unwrap()["status"].clone()
}

#[test]
fn point_to_point_between_cores() {
    let mut net = Net::new(json!({}));
    let id = send(&mut net, G, "301", "201");
    assert_eq!(
        (net.signalled("MESSAGE"), status(&net, G, &id)),
        ("g>w MESSAGE pttmessage".into(), Value::Null)
    );
    acknowledge(&mut net, W).unwrap();
    assert_eq!((net.signalled("MESSAGE"), status(&net, G, &id)), ("w>g 200".into(), json!(200)));
}

#[test]
fn point_to_point_while_both_roam() {
    let mut net = Net::new(json!({}));
    net.attach("202", G);
    let id = send(&mut net, V, "101", "202");
    assert_eq!(net.signalled("MESSAGE").replace(" MESSAGE pttmessage", ""), "v>h, h>w, w>g");
    acknowledge(&mut net, G).unwrap();
    assert_eq!(net.signalled("MESSAGE"), "g>w 200, w>h 200, h>v 200");
    assert_eq!((status(&net, V, &id), net.cores[H].tcf.view_data("").count()), (json!(200), 0));
}

#[test]
fn to_a_group() {
    let mut net = Net::new(json!({}));
    let id = send(&mut net, V, "101", "900");
    let way = "v>h, h>g, g>v, g>w, v>g 200, w>g 200, g>h 200, h>v 200";
    assert_eq!(net.signalled("MESSAGE").replace(" MESSAGE pttmessage", ""), way);
    assert_eq!([G, H, V, W].map(|core| inbox(&net, core).len()), [1, 0, 1, 1]);
    assert_eq!(
        (status(&net, V, &id), &inbox(&net, G)[0]["cores_reached"]),
        (json!(200), &json!(2))
    );
}

#[test]
fn the_sender_learns_of_each_failure() {
    let mut net = Net::new(json!({}));
    let (unknown, ignored) = (send(&mut net, V, "101", "555"), send(&mut net, V, "101", "201"));
    net.wait(17_000);
    assert_eq!([status(&net, V, &unknown), status(&net, V, &ignored)], [404, 480]);
    assert!(acknowledge(&mut net, W).is_err());

    net.cores[H].tcf.put_user(&name("201"), from(json!({"home": "g"}))).unwrap();
    net.cores[G].tcf.put_user(&name("201"), from(json!({"home": "h"}))).unwrap();
    let looped = send(&mut net, V, "101", "201");
    net.cut.insert(H);
    let lost = send(&mut net, V, "101", "201");
    net.wait(25_000);
    assert_eq!([status(&net, V, &looped), status(&net, V, &lost)], [483, 504]);
}

#[test]
fn a_message_outlives_its_receivers_restart() {
    let mut net = Net::new(json!({}));
    let id = send(&mut net, G, "301", "201");
    net.restart(W);
    acknowledge(&mut net, W).unwrap();
    assert_eq!(status(&net, G, &id), 200);
}
