//! Nodes and an etcd on a network that loses, delays and partitions, with seeded faults.

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::*;

const STEP: Duration = Duration::from_millis(25);
const NODES: usize = 4;

enum Parcel {
    Note(usize, usize, Note),
    /// To etcd, from a run of a node; and the answers.
    Read(usize, u32),
    Leases(usize, u32, Vec<(IpAddr, Lease, i64)>),
    Write(usize, u32, Write),
    Written(usize, u32, Write, i64),
}

struct Node {
    tenancy: Option<Tenancy>,
    /// Changes when it restarts or gives up a request, so that a late answer finds nobody.
    run: u32,
    waits_until: Time,
    has_etcd: bool,
    has_peers: bool,
}

struct World {
    now: Time,
    random: SmallRng,
    nodes: Vec<Node>,
    leases: BTreeMap<IpAddr, (Lease, i64)>,
    revision: i64,
    flying: Vec<(Time, Parcel)>,
    longest_delay_ms: u64,
}

fn address(index: usize) -> SocketAddr {
    ([192, 0, 2, 1], index as u16).into()
}

fn fresh(index: usize) -> Option<Tenancy> {
    Some(Tenancy::new(address(index), [[192, 0, 2, 10].into(), [192, 0, 2, 11].into()].into()))
}

impl World {
    fn new(seed: u64) -> Self {
        let node = |index| Node {
            tenancy: fresh(index),
            run: 0,
            waits_until: Time(0),
            has_etcd: true,
            has_peers: true,
        };
        let mut world = Self {
            now: Time(0),
            random: SmallRng::seed_from_u64(seed),
            nodes: (0..NODES).map(node).collect(),
            leases: BTreeMap::new(),
            revision: 0,
            flying: Vec::new(),
            longest_delay_ms: 1,
        };
        world.run(3000);
        world
    }

    /// The nodes that may act now, by post. There are never two for one.
    fn arbiters(&self) -> BTreeMap<IpAddr, usize> {
        let mut found = BTreeMap::new();
        for (index, node) in self.nodes.iter().enumerate() {
            let tenure = node.tenancy.as_ref().and_then(Tenancy::tenure);
            if let Some((tenure, _)) = tenure.filter(|&(_, until)| self.now < until) {
                assert_eq!(
                    found.insert(tenure.post, index),
                    None,
                    "two arbiters at {:?}",
                    self.now
                );
            }
        }
        found
    }

    fn send(&mut self, parcel: Parcel) {
        let is_slow = self.random.random_ratio(1, 20);
        let delay = if is_slow { self.random.random_range(0..self.longest_delay_ms) } else { 0 };
        self.flying.push((self.now + Duration::from_millis(delay), parcel));
    }

    fn run(&mut self, milliseconds: u64) {
        for step in 0..milliseconds / STEP.as_millis() as u64 {
            self.now = self.now + STEP;
            for index in (0..NODES).filter(|_| step % 4 == 0) {
                let (now, node) = (self.now, &mut self.nodes[index]);
                let Some(notes) = node.tenancy.as_mut().map(|own| own.notes(now)) else { continue };
                if node.waits_until <= now {
                    (node.run, node.waits_until) = (node.run + 1, now + Duration::from_secs(1));
                    self.send(Parcel::Read(index, self.nodes[index].run));
                }
                notes
                    .into_iter()
                    .for_each(|(to, note)| self.send(Parcel::Note(index, to.port().into(), note)));
            }
            while let Some(place) = self.flying.iter().position(|(due, _)| *due <= self.now) {
                let (_, parcel) = self.flying.remove(place);
                self.deliver(parcel);
                self.arbiters();
            }
        }
    }

    fn deliver(&mut self, parcel: Parcel) -> Option<()> {
        let now = self.now;
        match parcel {
            Parcel::Note(from, to, note) => {
                (self.nodes[from].has_peers && self.nodes[to].has_peers).then_some(())?;
                let answer =
                    self.nodes[to].tenancy.as_mut()?.handle_note(address(from), note, now)?;
                self.send(Parcel::Note(to, from, answer));
            }
            Parcel::Read(index, run) => {
                let leases =
                    self.leases.iter().map(|(&post, (lease, at))| (post, lease.clone(), *at));
                self.send(Parcel::Leases(index, run, leases.collect()));
            }
            Parcel::Leases(index, run, leases) => {
                let writes = self.awaiting(index, run)?.handle_leases(leases, now);
                if writes.is_empty() {
                    self.nodes[index].waits_until = now;
                }
                writes
                    .into_iter()
                    .take(1)
                    .for_each(|write| self.send(Parcel::Write(index, run, write)));
            }
            Parcel::Write(index, run, write) => {
                if self.leases.get(&write.post).map_or(0, |(_, at)| *at) != write.revision {
                    self.awaiting(index, run)?;
                    self.nodes[index].waits_until = now;
                    return None;
                }
                self.revision += 1;
                self.leases.insert(write.post, (write.lease.clone(), self.revision));
                self.send(Parcel::Written(index, run, write, self.revision));
            }
            Parcel::Written(index, run, write, revision) => {
                self.awaiting(index, run)?.handle_written(write, revision, now);
                self.nodes[index].waits_until = now;
            }
        }
        Some(())
    }

    fn awaiting(&mut self, index: usize, run: u32) -> Option<&mut Tenancy> {
        let node = &mut self.nodes[index];
        node.tenancy.as_mut().filter(|_| node.run == run && node.has_etcd)
    }

    fn restart(&mut self, index: usize) {
        let node = &mut self.nodes[index];
        (node.tenancy, node.run) = (fresh(index), node.run + 1);
    }
}

#[test]
fn no_faults_make_two_arbiters_and_every_post_has_one_when_they_end() {
    let mut successions = 0;
    for seed in 0..60 {
        let mut world = World::new(seed);
        world.longest_delay_ms = 3000;
        for _ in 0..40 {
            let (index, is_up) =
                (world.random.random_range(0..NODES), world.random.random_ratio(2, 3));
            match world.random.random_range(0..4) {
                0 => world.nodes[index].has_etcd = is_up,
                1 => world.nodes[index].has_peers = is_up,
                2 => (world.nodes[index].has_etcd, world.nodes[index].has_peers) = (is_up, is_up),
                _ if is_up => world.restart(index),
                _ => world.nodes[index].tenancy = None,
            }
            let pause = world.random.random_range(0..2500);
            world.run(pause);
        }
        world.longest_delay_ms = 1;
        for index in 0..NODES {
            (world.nodes[index].has_etcd, world.nodes[index].has_peers) = (true, true);
            if world.nodes[index].tenancy.is_none() {
                world.restart(index);
            }
        }
        world.run(8000);
        assert_eq!(world.arbiters().len(), 2, "seed {seed}");
        successions += world.leases.values().map(|(lease, _)| lease.epoch - 1).sum::<u64>();
    }
    assert!(successions > 50, "the faults must bite, and made {successions} successions");
}

#[test]
fn holders_go_on_without_etcd_while_their_heirs_answer() {
    let mut world = World::new(1);
    let before = world.arbiters();
    world.nodes.iter_mut().for_each(|node| node.has_etcd = false);
    for _ in 0..100 {
        world.run(100);
        assert_eq!(world.arbiters(), before);
    }
    world.nodes[NODES - 1].has_peers = false;
    world.run(1300);
    assert_eq!(world.arbiters(), BTreeMap::new());
    world.nodes.iter_mut().for_each(|node| node.has_etcd = true);
    world.nodes[NODES - 1].tenancy = None;
    world.run(1200);
    assert_eq!(world.arbiters(), before);
}

#[test]
fn a_node_with_another_list_of_posts_takes_none() {
    let mut world = World::new(1);
    world.nodes[3].tenancy = Some(Tenancy::new(address(3), [[192, 0, 2, 12].into()].into()));
    world.run(3000);
    let stranger = world.nodes[3].tenancy.as_ref().unwrap();
    assert!(stranger.tenure().is_none() && stranger.dissenter().is_some());
}

#[test]
fn heirs_keep_their_promises_when_a_living_holder_is_evicted() {
    let mut world = World::new(1);
    let (post, holder) = world.arbiters().pop_first().unwrap();
    world.nodes[holder].has_etcd = false;
    world.run(2000);
    world.revision += 1;
    world.leases.insert(post, (world.leases[&post].0.vacated(), world.revision));
    world.run(3000);
    assert_ne!(world.arbiters()[&post], holder);
}

#[test]
fn a_successor_that_fails_at_once_is_succeeded() {
    let mut world = World::new(1);
    let post = *world.arbiters().keys().next().unwrap();
    for _ in 0..2 {
        let holder = world.arbiters()[&post];
        world.nodes[holder].tenancy = None;
        let mut steps = 0..100;
        while !world.arbiters().contains_key(&post) {
            assert!(steps.next().is_some(), "nobody took the post");
            world.run(100);
        }
    }
}
