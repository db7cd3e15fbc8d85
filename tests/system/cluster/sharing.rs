//! The directory, redirects, and access to etcd.

use floorcast_rig::eventually;
use nix::sys::signal::SIGTERM;
use serde_json::json;

use super::lan::{Lan, Node};
use crate::bed::start;
use crate::survival::imports;
use crate::{Outcome, tests};

tests! {
    the_directory_is_shared_and_requests_find_their_post [Kernel, Etcd],
    etcd_is_reached_over_tls_with_a_certificate_and_a_password [Kernel, Etcd],
}

fn the_directory_is_shared_and_requests_find_their_post() -> Outcome {
    let mut lan = Lan::new(&["198.18.0.10", "198.18.0.11"])?;
    let alone = start(&lan.hub, &format!("--state-dir {}/0", lan.dir.path().display()))?;
    alone.put("/v1/users/old", &json!({"id": "sip:old@test"}))?;
    drop(alone);
    (0..2).try_for_each(|_| lan.add_node())?;
    let [first, second] = [0, 1].map(|index| &lan.nodes[index].gateway);
    let here = |method, path: &str| second.with_api(|api| api.send_here(method, path, "{}"));
    let shows = |path: &str, status| {
        eventually(path, || Ok((here("GET", path)?.status == status).then_some(())))
    };
    shows("/v1/users/old", 200)?;

    // More than one transaction of etcd's holds.
    let users: Vec<_> = (0..300)
        .map(|n| json!({"name": format!("u{n}"), "id": format!("sip:u{n}@test")}))
        .collect();
    assert_eq!(here("POST", "/v1/import")?.body["detail"], "ask http://198.18.0.10:7380/v1/import");
    second.send("POST", "/v1/import", json!({"users": users}))?.ok()?;
    second.put("/v1/groups/fire", &json!({"id": "sip:fire@test", "members": ["sip:u299@test"]}))?;
    shows("/v1/groups/fire", 200)?;
    shows("/v1/users/u299", 200)?;
    let set =
        second.send("PATCH", "/v1/groups/sip:fire@test/members/u299", json!({"priority": 4}))?;
    assert_eq!(set.ok()?["priority"], 4);
    second.put("/v1/users/u299/affiliations/fire", &json!({}))?;
    eventually("the first node knows", || Ok(first.get("/v1/users/u299/affiliations/fire").ok()))?;
    first.delete("/v1/users/u299")?;
    shows("/v1/users/u299", 404)?;

    // The other post never shows a part of one.
    for priority in [1, 2] {
        first.send("POST", "/v1/import", imports::file(400, priority))?.ok()?;
        eventually("the second node has it", || {
            let member = here("GET", "/v1/groups/all/members/sip:u0@test")?;
            Ok((member.body["priority"] == priority).then_some(()))
        })?;
        assert_eq!(imports::priority_of_all(second, 400)?, u64::from(priority));
    }

    for number in 0..40 {
        second.put(&format!("/v1/calls/{number}"), &json!({"group": "sip:group@test"}))?;
        first.get(&format!("/v1/calls/{number}/legs"))?;
    }
    let shares =
        [first, second].map(|node| node.get("/v1/status").unwrap()["calls"].as_u64().unwrap());
    assert!(shares[0] + shares[1] == 40 && shares.iter().all(|&share| share >= 10), "{shares:?}");
    Ok(())
}

fn etcd_is_reached_over_tls_with_a_certificate_and_a_password() -> Outcome {
    const URL: &str = "https://198.18.0.2:2379";
    let mut lan = Lan::bare(&["198.18.0.10"])?;
    let dir = lan.dir.path().display().to_string();
    // etcd's JSON gateway refuses a certificate with a common name when it has users.
    lan.hub.run(&format!(
        "cd {dir}; make='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
         for name in ca other; do $make -subj /O=$name -keyout $name.key -out $name.pem; done
         for name in etcd node; do
             $make -subj /O=$name -keyout $name.key -out $name.pem -CA ca.pem -CAkey ca.key \
                 -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:198.18.0.2
         done
         echo right > right; echo wrong > wrong"
    ))?;
    let secure = "--cert-file etcd.pem --key-file etcd.key --trusted-ca-file ca.pem --client-cert-auth --bcrypt-cost 4";
    lan.start_etcd(URL, secure)?;
    lan.hub.run(&format!(
        "cd {dir}; ctl='etcdctl --endpoints {URL} --cacert ca.pem --cert node.pem --key node.key'
         $ctl user add root:secret; $ctl user grant-role root root
         $ctl user add gateway:right; $ctl role add gateway; $ctl user grant-role gateway gateway
         $ctl role grant-permission gateway --prefix readwrite floorcast/; $ctl auth enable"
    ))?;
    let (common, host) = (lan.flags.clone(), lan.host(1)?);
    let flags = |authority: &str, password: &str| {
        format!(
            "{common} --cluster-etcd {URL} --cluster-etcd-ca {dir}/{authority}.pem \
             --cluster-etcd-cert {dir}/node.pem --cluster-etcd-key {dir}/node.key \
             --cluster-etcd-user gateway --cluster-etcd-password-file {dir}/{password}"
        )
    };
    for (authority, password, complaint) in
        [("other", "right", "UnknownIssuer"), ("ca", "wrong", "authentication failed")]
    {
        lan.flags = flags(authority, password);
        let mut gateway = lan.launch(&host, 0)?;
        let failure = || {
            Ok(gateway.get("/v1/cluster")?["failure"].to_string().contains(complaint).then_some(()))
        };
        eventually(complaint, failure).map_err(|why| why.context(gateway.log()))?;
        assert!(gateway.end(SIGTERM)?.success());
    }
    lan.flags = flags("ca", "right");
    lan.nodes.push(Node { gateway: lan.launch(&host, 0)?, host });
    lan.await_place(0)?;

    // A member that restarts has forgotten its tokens.
    lan.stop_etcd();
    lan.start_etcd(URL, secure)?;
    let put = || lan.send(0, "PUT", "/v1/users/ann", json!({"id": "sip:ann@test"}));
    eventually("it has logged in again", || Ok((put()?.status == 201).then_some(())))
}
