use std::collections::BTreeMap;

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use serde_json::json;

use super::*;
use crate::ledger::{self, Change, Records};
use crate::spec::with_defaults;

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn member(number: usize) -> Member {
    with_defaults(json!({"user": format!("sip:u{number}@test")}))
}

fn group(name: &str, members: Vec<Member>) -> Group {
    Group { members, ..with_defaults(json!({"id": format!("sip:{name}@test")})) }
}

fn put(group: Group) -> Batch {
    Batch { groups: vec![(name(group.id.user()), Some(group))], ..Batch::default() }
}

fn edit(directory: &mut Directory, change: impl FnOnce(&mut Draft)) -> Vec<Change> {
    let mut draft = directory.draft();
    change(&mut draft);
    let (revision, changes) = draft.finish();
    *directory = revision.directory;
    changes
}

fn groups(directory: &Directory) -> serde_json::Value {
    json!(directory.groups("").collect::<BTreeMap<_, _>>())
}

#[test]
fn a_change_stores_only_what_it_changes() {
    let (mut directory, fire) = (Directory::default(), name("fire"));
    let mut list: Vec<_> = (0..2000).map(member).collect();
    let mut put_list = |list: &[Member]| {
        edit(&mut directory, |draft| draft.apply(put(group("fire", list.into()))).unwrap()).len()
    };
    assert_eq!(put_list(&list), 2001);
    assert_eq!(put_list(&list), 0);
    list.insert(0, member(5000));
    list.insert(700, member(5001));
    list.remove(1500);
    assert_eq!(put_list(&list), 3);

    let added =
        edit(&mut directory, |draft| assert_eq!(draft.put_member(&fire, member(5002)), Ok(true)));
    assert!(matches!(&added[..], [(key, Some(_))] if key == "member/fire/sip:u5002@test"));
    let removed =
        edit(&mut directory, |draft| draft.remove_member(&fire, &member(5002).user).unwrap());
    assert_eq!(removed, [("member/fire/sip:u5002@test".into(), None)]);
    assert_eq!(directory.group(&fire).unwrap().members, list);
}

#[test]
fn the_records_and_a_follower_agree_with_plain_lists_after_any_changes() {
    let mut random = SmallRng::seed_from_u64(17);
    let (mut directory, mut follower) = (Directory::default(), Directory::default());
    let (mut model, mut records) = (BTreeMap::<Name, Group>::new(), Records::new());
    for _ in 0..300 {
        let key = name(["a", "b", "a-b"][random.random_range(0..3)]);
        let mut one = member(random.random_range(0..400));
        one.required = random.random();
        if random.random() {
            one.user = format!("{};path=/x", one.user).parse().unwrap();
        }
        let changes =
            edit(&mut directory, |draft| match (random.random_range(0..12), model.get_mut(&key)) {
                (0, _) | (_, None) => {
                    let mut list: Vec<_> =
                        (0..400).filter(|_| random.random()).map(member).collect();
                    list[..20].shuffle(&mut random);
                    let whole = Group { broadcast: random.random(), ..group(key.as_str(), list) };
                    draft.apply(put(whole.clone())).unwrap();
                    model.insert(key, whole);
                }
                (1, Some(_)) => {
                    model.remove(&key);
                    draft.apply(Batch { groups: vec![(key, None)], ..Batch::default() }).unwrap();
                }
                (2..7, Some(group)) => {
                    let count = group.members.len();
                    group.members.retain(|own| own.user != one.user);
                    assert_eq!(
                        draft.remove_member(&key, &one.user).is_ok(),
                        group.members.len() < count
                    );
                }
                (_, Some(group)) => {
                    let known = group.members.iter_mut().find(|own| own.user == one.user);
                    assert_eq!(draft.put_member(&key, one.clone()), Ok(known.is_none()));
                    match known {
                        Some(own) => *own = one,
                        None => group.members.push(one),
                    }
                }
            });
        edit(&mut follower, |draft| assert_eq!(draft.absorb(&changes), Ok(true)));
        ledger::apply(&mut records, changes);
        assert_eq!(records.len(), model.values().map(|own| own.members.len() + 1).sum::<usize>());
        assert!(directory.groups("").eq(&model) && follower.groups("").eq(&model));
    }
    let (loaded, repairs) = Directory::load(&records).unwrap();
    assert_eq!(repairs, []);
    [directory, follower, loaded].iter().for_each(|own| assert_eq!(groups(own), json!(model)));
}

#[test]
fn a_group_of_format_1_stands_for_all_its_members_until_it_is_migrated() {
    let fire = group("fire", [3, 1, 2].map(member).into());
    let old = serde_json::to_vec(&json!({"group": fire, "declared": true})).unwrap();
    let mut directory = Directory::default();
    let mut records = Records::new();
    let stale = put(group("fire", vec![member(1), member(9)]));
    ledger::apply(&mut records, edit(&mut directory, |draft| draft.apply(stale).unwrap()));
    records.insert("group/fire".into(), old.clone());
    edit(&mut directory, |draft| {
        assert_eq!(draft.absorb(&[("group/fire".into(), Some(old))]), Ok(true))
    });

    let (unmigrated, changes) = Directory::load(&records).unwrap();
    ledger::apply(&mut records, changes);
    assert_eq!((records.len(), migration(&records)), (4, Ok(Vec::new())));
    for own in [directory, unmigrated, Directory::load(&records).unwrap().0] {
        assert_eq!(own.group(&name("fire")), Some(&fire));
        assert_eq!(Vec::from_iter(own.declared()), [Owner::Group(name("fire"))]);
    }
}

#[test]
fn a_draft_takes_in_a_regrouping_that_was_made_meanwhile_unless_they_conflict() {
    let mut directory = Directory::default();
    for part in ["a", "b"] {
        edit(&mut directory, |draft| draft.apply(put(group(part, vec![member(1)]))).unwrap());
    }
    let revise = |batch| {
        let mut draft = directory.draft();
        draft.apply(batch).unwrap();
        draft.finish().0
    };
    let mut apart = revise(put(group("a", vec![member(2)])));
    let namesake = revise(put(group("both", Vec::new())));
    let removal = revise(Batch { groups: vec![(name("a"), None)], ..Batch::default() });
    let both =
        with_defaults(json!({"id": "sip:both@test", "regroups": ["sip:a@test", "sip:b@test"]}));
    edit(&mut directory, |draft| draft.apply(put(both)).unwrap());

    apart.rebase(&directory).unwrap();
    assert_eq!(apart.directory.serving(&name("a")), &name("both"));
    assert_eq!(apart.directory.group(&name("a")).unwrap().members, [member(2)]);
    for mut revision in [namesake, removal] {
        assert!(matches!(
            revision.rebase(&directory).unwrap_err().error,
            crate::Error::Conflict(_)
        ));
    }
}
