//! Which post of a cluster does what.

use std::collections::BTreeSet;
use std::net::IpAddr;

use md5::{Digest, Md5};

/// The posts of a cluster, by their addresses, as one of them sees them. By default there is no
/// cluster, and everything is at home.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Homes {
    /// All of them.
    pub posts: BTreeSet<IpAddr>,
    /// This one.
    pub own: Option<IpAddr>,
}

impl Homes {
    /// The bytes of the largest record in a cluster, which is within what etcd takes by default.
    pub const LARGEST_RECORD: usize = 1_400_000;

    /// The post that controls a call, if that is another.
    ///
    /// This is rendezvous hashing, so a new post takes its share and moves nothing else. Every
    /// release must give the same answers, since nodes are upgraded one at a time.
    pub fn of_call(&self, name: &str) -> Option<IpAddr> {
        let weight = |post: &&IpAddr| <[u8; 16]>::from(Md5::digest(format!("{post} {name}")));
        self.other(self.posts.iter().max_by_key(weight))
    }

    /// The post that makes every change to the directory, so that no two conflict, if that is another.
    pub fn of_directory(&self) -> Option<IpAddr> {
        self.other(self.posts.first())
    }

    fn other(&self, post: Option<&IpAddr>) -> Option<IpAddr> {
        post.copied().filter(|&post| Some(post) != self.own)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn calls_spread_evenly_and_a_new_post_takes_only_its_share() {
        let post = |number| IpAddr::from([192, 0, 2, number]);
        let homes = |count| Homes { posts: (1..=count).map(post).collect(), own: None };
        let names = (0..3000).map(|index| format!("group:{index}"));
        let moves: Vec<_> =
            names.map(|name| [2, 3].map(|count| homes(count).of_call(&name))).collect();
        assert!(moves.iter().all(|[before, after]| before == after || *after == Some(post(3))));
        for number in 1..=3 {
            let share = moves.iter().filter(|[_, after]| *after == Some(post(number))).count();
            assert!((900..1100).contains(&share), "{share}");
        }
    }
}
