//! Reading, against an empty directory. The system tests have updates and the round trip.

use std::io::{Cursor, Write};

use floorcast_core::directory::Directory;
use serde_json::{Value, json};
use zip::CompressionMethod;
use zip::write::SimpleFileOptions;

use super::columns::Type;
use super::plan::Plan;
use super::{Import, Kind, Options, cell};

fn plan_with(file: impl AsRef<[u8]>, options: Options) -> Result<Plan, String> {
    Import::read(file.as_ref(), options)?.plan(&Directory::default())
}

fn plan(file: impl AsRef<[u8]>) -> Result<Plan, String> {
    plan_with(file, Options::default())
}

/// Each sheet is its name, and rows whose cells are separated by `|`. A cell may be its own XML.
fn workbook(sheets: &[(&str, &str)]) -> Vec<u8> {
    const RELATIONS: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    let mut add = |path: &str, xml: String| {
        let stored = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
        archive.start_file(path, stored).unwrap();
        archive.write_all(xml.as_bytes()).unwrap();
    };
    let relation = |id: usize, kind, target: &str| {
        format!(r#"<Relationship Id="r{id}" Type="{RELATIONS}/{kind}" Target="{target}"/>"#)
    };
    let cell = |text: &str| match text.parse::<f64>() {
        _ if text.starts_with('<') => text.to_owned(),
        Ok(number) => format!("<c><v>{number}</v></c>"),
        Err(_) => format!(r#"<c t="inlineStr"><is><t>{text}</t></is></c>"#),
    };
    let (mut names, mut relations) = (String::new(), String::new());
    for (id, (name, rows)) in sheets.iter().enumerate() {
        let row =
            |row: &str| format!("<row>{}</row>", row.split('|').map(cell).collect::<String>());
        let rows: String = rows.lines().map(row).collect();
        let path = format!("worksheets/{id}.xml");
        add(&format!("xl/{path}"), format!("<worksheet><sheetData>{rows}</sheetData></worksheet>"));
        names += &format!(r#"<sheet name="{name}" r:id="r{id}"/>"#);
        relations += &relation(id, "worksheet", &path);
    }
    let root = relation(0, "officeDocument", "xl/workbook.xml");
    add("_rels/.rels", format!("<Relationships>{root}</Relationships>"));
    add("xl/_rels/workbook.xml.rels", format!("<Relationships>{relations}</Relationships>"));
    add(
        "xl/workbook.xml",
        format!(r#"<workbook xmlns:r="{RELATIONS}"><sheets>{names}</sheets></workbook>"#),
    );
    archive.finish().unwrap().into_inner()
}

#[test]
fn every_way_of_saving_gives_the_same_user() {
    let files = [
        "name,id,priority,dispatcher\nann,sip:ann@test,7,true",
        "\r\nName;MCPTT ID;Priority;Dispatcher\r\n;;;\r\nann;sip:ann@test;7.0;Yes\r\n\r\n",
        "sep=|\nNAME|ID|PRIORITY|DISPATCHER\nann|sip:ann@test|7|x",
        "name\tid\tpriority\tdispatcher\t\rann\t sip:ann@test \t7\t1\t",
        "Staff, north, ask help@example.org, 2026\n\nname; \"id\"; priority; dispatcher\nann; \"sip:ann@test\"; 7; y",
        "id;priority;dispatcher\nsip:ann@test;7,00;WAHR\nid;priority;dispatcher\nsip:ann@TEST;7;x",
        "name\u{200b},id,priority,dispatcher,Notes\n\u{200e}ann,sip:ann@test,7\u{202c},yes,\u{200b}",
        r#"[{"Name": "ann", "MCPTT ID": "sip:ann@test", "priority": 7.0, "dispatcher": true}]"#,
        r#"{"users": {"ann": {"id": "sip:ann@test", "priority": 7, "dispatcher": true, "alias": null}}}"#,
        r#"{"id": "sip:ann@test", "priority": 7, "dispatcher": true, "has_password": true}"#,
    ];
    let staff = "Staff\n\n|Name|ID|Priority|Dispatcher\n|ann|sip:ann@test|7|<c t=\"b\"><v>1</v></c>|<c t=\"str\"><f>T(1)</f><v></v></c>";
    let book = workbook(&[
        ("Read me", "Fill in the next sheet\nTel: 112|help@example.org"),
        ("Staff", staff),
        ("Spare", ""),
    ]);
    for file in files.map(Vec::from).into_iter().chain([book]) {
        let shown = String::from_utf8_lossy(&file).into_owned();
        let Plan { batch, .. } = plan(file).unwrap_or_else(|why| panic!("{shown}: {why}"));
        let [(name, Some(user))] = &batch.users[..] else { panic!("{shown}: {batch:?}") };
        assert_eq!((name.as_str(), user.id.to_string()), ("ann", "sip:ann@test".into()), "{shown}");
        assert_eq!((user.priority.get(), user.dispatcher), (7, true), "{shown}");
    }
}

#[test]
fn groups_are_known_by_a_column_or_a_sheets_name() {
    let member = "Group|User|Priority\nsip:fire@test|sip:a@test|3\nfire|sip:a@test|3";
    let book = workbook(&[("Members", member), ("Groups", "id\nsip:fire@test")]);
    for (file, field, value) in [
        ("id,floor.t2_ms\nsip:fire@test,9000".into(), "/floor/t2_ms", json!(9000)),
        ("id,Floor Override\nsip:fire@test,Cut-in".into(), "/floor/override", json!("cut_in")),
        ("id;hang_time_ms\nsip:fire@test;6,0E+04".into(), "/hang_time_ms", json!(60_000)),
        ("id;hang_time_ms\nsip:fire@test;60\u{a0}000".into(), "/hang_time_ms", json!(60_000)),
        ("id,record\nsip:fire@test,yes".into(), "/record", json!(true)),
        ("MCPTT Group ID,priority\nsip:fire@test,2".into(), "/priority", json!(2)),
        (book, "/members/0/priority", json!(3)),
    ] {
        let mut draft = Directory::default().draft();
        plan(file).unwrap().apply(&mut draft).unwrap();
        let group = draft.copy_group(&"fire".parse().unwrap());
        assert_eq!(json!(group).pointer(field), Some(&value));
    }
}

#[test]
fn a_code_page_is_read_and_named() {
    let alias = |plan: &Plan| json!(plan.batch.users[0].1)["alias"].take();
    let western = plan(b"id;alias\r\nsip:a@test;Zo\xeb O\x92Neil \x80").unwrap();
    assert_eq!(alias(&western), "Zoë O’Neil €");
    assert!(western.report.warnings[0].contains("Windows-1252, as in `Zoë O’Neil €`"));
    assert_eq!(alias(&plan(b"id;alias\nsip:a@test;\x84Gro\xdf\x93").unwrap()), "„Groß“");
    assert_eq!(alias(&plan(b"id;alias\nsip:a@test;\xabCAF\xc9\xbb").unwrap()), "«CAFÉ»");
    let secret = plan(b"id;password\nsip:a@test;s\xe9cret").unwrap();
    assert!(!secret.report.warnings[0].contains("cret"));
    let russian = b"id;alias\nsip:a@test;\xc8\xe2\xe0\xed";
    for file in [&russian[..], b"id;alias\nsip:a@test;Zo\xeb\nsip:b@test;Zo\xc3\xab"] {
        let why = plan(file).unwrap_err();
        assert!(why.starts_with("line 2 is not UTF-8") && why.contains("--encoding"), "{why}");
    }
    let options = Options { encoding: Some("windows-1251".into()), ..Options::default() };
    assert_eq!(alias(&plan_with(russian, options).unwrap()), "Иван");
}

#[test]
fn a_refusal_names_the_row_and_the_cause() {
    #[rustfmt::skip]
    let cases = [
        ("Staff\nid,priority\nsip:a@test,1\n\nsip:b@test,256", "line 5: priority"),
        ("id,hang_time_ms\nsip:a@test,30.000", "line 2: hang_time_ms: `30.000` can be read in two ways"),
        ("// Staff\n[{}]", "line 1: the first row must name the columns, and one of them `id`; if it is JSON"),
        ("id,alias\nsip:a@test,\"two\"\nsip:b@test,b,more", "line 3: column 3 has no heading"),
        ("sip:a@test\nid\nsip:b@test", "line 1: the first row must name the columns"),
        ("id,ID\n", "line 1: there are two columns"),
        ("id,alais\nsip:a@test,A", "line 1: `alais` is not a field of users; did you mean `alias`?"),
        ("id,alias,Model\nsip:a@test,A,XT", "line 1: `Model` is not a field of users, which `alias` makes"),
        ("id,alias,Notes\nsip:a@test,A,\"5 inch\nsip:k@test,K,x", "line 2: a quote is never closed"),
        ("id,alias\nsip:a@test,\"A\n\"\nsip:k@test,\"K\"\"", "line 4: a quote is never closed"),
        ("id,alias\nsip:a@test,A\nsip:a@test,B", "line 3: user `a` is at line 2 already, with other values"),
        ("id\nsip:john@a\nsip:john@b", "line 3: sip:john@b and sip:john@a, at line 2, would both be named"),
        ("user,priority\nsip:a@test,1", "line 1: `user` makes these rows members, but they have no `group`"),
        (r#"[{"id": "sip:a@test"}, {"id": "sip:b@test", "priority": 1.5}]"#, "item 2: priority"),
        (r#"[{"id": "sip:a@test", "id": "sip:b@test"}]"#, "`id` is given twice"),
        (r#"[{"id": "sip:a@test", "ID": "sip:b@test"}]"#, "item 1: id: it is given twice"),
        (r#"[{"id": "sip:a@test", "floor": {"t0_ms": 1}}]"#, "item 1: floor.t0_ms: unknown field"),
        (r#"{"users": [{"id": "sip:a@test"}], "next": "a"}"#, "this is one page"),
    ];
    let book = workbook(&[("Staff", "id|alias\nsip:a@test|<c t=\"e\"><v>#N/A</v></c>")]);
    let books = [
        (book[..book.len() / 2].to_vec(), "the workbook is damaged or cut short"),
        (book, "sheet `Staff`, row 2: alias: the cell has the error #N/A"),
        (
            workbook(&[("A", "id|alias\nsip:a@test|<c><f>1+1</f></c>")]),
            "sheet `A`, row 2: alias: its formula",
        ),
        (
            workbook(&[("A", "id\nsip:a@test"), ("B", "sip:b@test")]),
            "sheet `B`, row 1: the first row must",
        ),
        (b"\xd0\xcf\x11\xe0".into(), "this is an old .xls file"),
    ];
    for (file, complaint) in
        cases.map(|(file, why)| (Vec::from(file), why)).into_iter().chain(books)
    {
        let why = plan(file).unwrap_err();
        assert!(why.starts_with(complaint), "{complaint}: {why}");
    }
}

#[test]
fn a_small_file_may_not_fill_the_memory() {
    let why = plan(format!("[{}0]", "0,".repeat(super::MOST_ROWS))).unwrap_err();
    assert!(why.starts_with("split the file"), "{why}");
    let why = plan(format!("id\nsip:a@test{}", ",x".repeat(20_000))).unwrap_err();
    assert_eq!(why, "line 2: column 2 has no heading");
}

#[test]
fn the_way_round_that_a_refusal_gives_works() {
    let ignoring = |columns: &str| Options { ignore: columns.into(), ..Options::default() };
    let noted = "ID,Notes,Radio, serial\nsip:a@test,,\nsip:b@test,new,,5";
    assert!(plan(noted).unwrap_err().ends_with("--ignore notes,radio,serial"));
    assert_eq!(plan_with(noted, ignoring("notes,radio,serial")).unwrap().report.users, 2);

    let staff = "Name,ID,Alias,Group\nann,sip:ann@test,Ann,fire";
    let why = plan(staff).unwrap_err();
    assert!(
        why.contains("--ignore group;") && why.ends_with("--kind members --ignore name,alias"),
        "{why}"
    );
    assert_eq!(plan_with(staff, ignoring("group")).unwrap().report.users, 1);
    let members = Options { kind: Some(Kind::Members), ..ignoring("name,alias") };
    assert!(plan_with(staff, members).unwrap_err().starts_with("line 2: there is no group `fire`"));

    assert!(
        plan("name,id\nfire,sip:fire@test").unwrap().report.warnings[0].ends_with("--kind groups")
    );
}

/// The directory that files make, one after another.
fn filled(files: &[&str]) -> Directory {
    let mut draft = Directory::default().draft();
    for file in files {
        onto(&draft, file, false).unwrap().apply(&mut draft).unwrap();
    }
    Directory::clone(&draft)
}

fn onto(directory: &Directory, file: &str, merge: bool) -> Result<Plan, String> {
    Import::read(file.as_bytes(), Options { merge, ..Options::default() })?.plan(directory)
}

#[test]
fn quotes_hide_no_rows_and_may_follow_a_space() {
    for (cell, alias) in [(r#" "Smith, ""Al""" "#, r#"Smith, "Al""#), (r#" "5 inch"#, r#""5 inch"#)]
    {
        let Plan { batch, .. } =
            plan(format!("id,alias\nsip:a@test,{cell}\nsip:b@test,6\"")).unwrap();
        assert_eq!((json!(batch.users[0].1)["alias"].take(), batch.users.len()), (json!(alias), 2));
    }
    let stray = "id,alias,Notes\nsip:a@test,A,\"5 inch\nsip:k@test,K,x\nsip:l@test,L,7\"";
    let report =
        plan_with(stray, Options { ignore: "notes".into(), ..Options::default() }).unwrap().report;
    assert!(report.warnings[0].starts_with("line 2: a quoted cell holds lines"), "{report:?}");
    let list = plan("id,members\nsip:g@test,\"sip:a@test,\nsip:b@test,\nsip:c@test\"").unwrap();
    assert!(list.report.warnings.is_empty());
}

#[test]
fn an_empty_column_does_not_change_the_kind() {
    for (file, users) in [
        ("name,id,dispatcher,Home\nk,sip:k@a,,", 1),
        ("name,id,Home\nk,sip:k@a,\nname,id,Home", 1),
        ("name,id,alias,Home,Record\nk,sip:k@a,K,,", 1),
        (r#"[{"id": "sip:k@a", "home": null}]"#, 1),
        ("id,model,alias,dispatcher\nsip:k@a,,,", 0),
        ("id,record,alias,dispatcher\nsip:k@a,yes,,", 0),
    ] {
        let report = plan(file).unwrap().report;
        assert_eq!((report.users, report.groups), (users, 1 - users), "{file}");
    }
}

#[test]
fn a_sheets_name_comes_before_the_flag() {
    let sheets =
        [("Users", "id\nsip:a@a"), ("Talk groups", "id\nsip:g@a"), ("Other", "id\nsip:o@a")];
    for (kind, counts) in [(Kind::Users, (2, 1)), (Kind::Groups, (1, 2))] {
        let options = Options { kind: Some(kind), ..Options::default() };
        let report = plan_with(workbook(&sheets), options).unwrap().report;
        assert_eq!((report.users, report.groups), counts);
    }
    let warning = &plan(workbook(&sheets)).unwrap().report.warnings[0];
    assert!(warning.starts_with("sheet `Other`") && warning.ends_with("call the sheet `groups`"));
}

#[test]
fn advice_names_the_real_cause() {
    let directory = filled(&["id,password\nsip:al@a,secret"]);
    for (file, advice) in [
        ("id,priority,group\nsip:al@a,9,fire", "--kind members --ignore priority"),
        ("user,alias,group\nsip:al@a,Al,fire", "call `user` `id` and give --ignore group"),
        ("group,id\npolice,sip:police@a", "if they are groups, call that column `name`"),
        ("id,record\nsip:al@a,yes", "`record` makes these rows groups"),
        ("id,sip_identity\nsip:al@a,sip:x@a", "line 2: password: it holds only"),
        ("name,sip_identity\nal,sip:x@a", "line 2: password: it holds only"),
    ] {
        let why = onto(&directory, file, true).unwrap_err();
        assert!(why.contains(advice), "{why}");
    }
}

#[test]
fn an_empty_list_of_members_empties_only_a_group_that_is_replaced() {
    let directory = filled(&["id,members\nsip:g@a,sip:al@a"]);
    for (file, merge, left, replaced) in [
        ("name,id,members\ng,sip:g@a,", false, 0, 1),
        ("name,id,members\ng,sip:g@a,", true, 1, 0),
        ("name,id,model\ng,sip:g@a,", false, 1, 0),
        ("id,members\nsip:g@a,", false, 1, 0),
        (r#"[{"id": "sip:g@a", "members": null}]"#, false, 1, 0),
    ] {
        let mut draft = directory.draft();
        let report = onto(&directory, file, merge).unwrap().apply(&mut draft).unwrap();
        let count = draft.member_count(&"g".parse().unwrap());
        assert_eq!((count, report.replaced), (left, replaced), "{file}");
    }
}

#[test]
fn a_name_is_what_it_looks_like_and_comes_before_an_id() {
    let directory = filled(&[
        "name,id,model\nsip:h@a,sip:g@a,\nh,sip:h@a,",
        "name,id\njo\u{200b}hn,sip:j@a\n👩\u{200d}🚒,sip:w@a",
        "group,user\nsip:h@a,j\u{ad}ohn",
    ]);
    let names: Vec<_> = directory.users("").map(|(name, _)| name.as_str()).collect();
    assert_eq!(names, ["john", "👩\u{200d}🚒"]);
    assert_eq!(["sip:h@a", "h"].map(|own| directory.member_count(&own.parse().unwrap())), [1, 0]);
    let twins = plan("name,id\njohn,sip:a@a\njo\u{200b}hn,sip:b@a").unwrap_err();
    assert!(twins.contains("are both named `john`"), "{twins}");

    let moved = onto(&directory, "name,id,alias\njohn,sip:new@a,J", false).unwrap();
    let warnings = moved.apply(&mut directory.draft()).unwrap().warnings;
    assert!(warnings[0].contains("sip:j@a, is still the member in `sip:h@a`"), "{warnings:?}");
}

#[test]
fn any_text_reads_back_from_a_cell_that_is_no_formula() {
    const PARTS: [&str; 12] = ["", "=", "+", "@", "'", "\"", " ", ";", "a", "[", "\u{200b}", "-1"];
    let texts =
        (0..12usize.pow(4)).map(|n| [1, 12, 144, 1728].map(|own| PARTS[n / own % 12]).concat());
    for text in texts {
        for (of, value) in
            [(Type::Text, json!(text)), (Type::List(Type::Text.into()), json!([text, "b"]))]
        {
            let written = cell::write(&of, &value);
            assert_eq!(cell::read(&of, cell::trim(&written)).as_ref(), Ok(&value), "{written}");
            let is_formula = |part: &str| part.trim().starts_with(['=', '+', '-', '@']);
            assert!(!written.is_empty() && !written.split(';').any(is_formula), "{written}");
        }
    }
    assert_eq!(cell::write(&Type::Text, &Value::from("+44 20")), "'+44 20");
}
