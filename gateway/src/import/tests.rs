use super::{Entry, Import};

#[test]
fn every_way_of_saving_gives_the_same_user() {
    let files = [
        "name,id,priority,dispatcher\nann,sip:ann@test,7,true",
        "\r\nName;MCPTT ID;Priority;Dispatcher\r\n;;;\r\nann;sip:ann@test;7.0;Yes\r\n\r\n",
        "sep=|\nNAME|ID|PRIORITY|DISPATCHER\nann|sip:ann@test|7|x",
        "name\tid\tpriority\tdispatcher\t\rann\t sip:ann@test \t7\t1\t",
        "Staff, north, 2026\n\nname; \"id\"; priority; dispatcher\nann; \"sip:ann@test\"; 7; y",
        r#"[{"Name": "ann", "MCPTT ID": "sip:ann@test", "priority": 7.0, "dispatcher": true}]"#,
        r#"{"users": {"ann": {"id": "sip:ann@test", "priority": 7, "dispatcher": true, "alias": null}}}"#,
    ];
    for file in files {
        let Import(rows) = Import::read(file, None).unwrap_or_else(|why| panic!("{file}: {why}"));
        let [super::Row { entry: Entry::User(Some(name), user), .. }] = &rows[..] else {
            panic!("{file}: {rows:?}")
        };
        assert_eq!((name.as_str(), user.id.to_string()), ("ann", "sip:ann@test".into()), "{file}");
        assert_eq!((user.priority.get(), user.dispatcher), (7, true), "{file}");
    }
}

#[test]
fn a_bad_row_is_named() {
    let cases = [
        ("Staff\nid,priority\nsip:a@test,1\n\nsip:b@test,256", "line 5: priority"),
        ("id,alias\nsip:a@test,\"two\"\nsip:b@test,b,more", "line 3: column 3 has no heading"),
        ("sip:a@test\nid\nsip:b@test", "line 1: the first row must name the columns"),
        ("id,ID\n", "line 1: there are two columns"),
        (r#"[{"id": "sip:a@test"}, {"id": "sip:b@test", "priority": 1.5}]"#, "item 2: priority"),
        (r#"[{"id": "sip:a@test", "id": "sip:b@test"}]"#, "`id` is given twice"),
    ];
    for (file, complaint) in cases {
        let why = Import::read(file, None).unwrap_err();
        assert!(why.starts_with(complaint), "{file}: {why}");
    }
}
