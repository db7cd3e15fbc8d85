//! The time from Floor Request to Floor Granted while a large directory is changed and read, what
//! one member costs, and the memory for each user.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::ensure;
use floorcast_rig::Gateway;
use nix::sys::signal::{SIGHUP, kill};
use serde_json::json;

use crate::probe::Probe;
use crate::stage::Stage;
use crate::{floor, quantile, sip};

const MOST_MEMBER_RATIO: f64 = 2.0;
const MOST_BYTES_A_USER: f64 = 1024.0;
/// The most members whose rows fit one file of an import.
const MEMBERS_A_FILE: usize = 500_000;
const MEMBER_SAMPLES: usize = 200;
const LONGEST_RELOAD: Duration = Duration::from_secs(300);
/// The daemon has given freed memory back by then.
const TRIMMED_WITHIN: Duration = Duration::from_secs(12);

#[derive(Debug, clap::Args)]
pub struct Options {
    /// The sizes of the directory.
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "100000,690000", value_parser = clap::value_parser!(u32).range(1000..=690_000))]
    users: Vec<u32>,
    /// The size of the call that is made, regrouped and ended.
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u16).range(2..=20_000))]
    members: u16,
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let mut misses = Vec::new();
    for &users in &options.users {
        Probe::print_heading(&format!("{users} users"));
        misses.extend(through_the_api(users as usize)?);
        Probe::print_heading(&format!("{users} users in the configuration file"));
        misses.extend(through_the_file(users as usize)?);
    }
    misses.extend(sip::large::run(options.members)?);
    println!();
    ensure!(misses.is_empty(), "targets were missed:\n{}", misses.join("\n"));
    println!("Every target was met.");
    Ok(())
}

struct Site {
    stage: Stage,
    probe: Probe,
    dir: tempfile::TempDir,
}

impl Site {
    fn new() -> anyhow::Result<Self> {
        // The usual temporary folder may be in memory, where a commit costs nothing.
        let dir = tempfile::tempdir_in(std::env::current_exe()?.with_file_name(""))?;
        let [state, file] =
            ["state", "floorcast.toml"].map(|own| dir.path().join(own).display().to_string());
        std::fs::write(&file, "")?;
        let stage = Stage::new(&["--state-dir", &state, "--config", &file])?;
        let probe = Probe::new(floor::prober(&stage, "probed", 0..9)?);
        Ok(Self { stage, probe, dir })
    }

    fn during(
        &mut self,
        action: &str,
        work: impl FnOnce(&Gateway) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        self.probe.during(action, || work(&self.stage.gateway))
    }

    fn memory(&self) -> anyhow::Result<f64> {
        Ok(self.stage.gateway.memory()?.1 as f64)
    }
}

fn wait(span: Duration) -> anyhow::Result<()> {
    std::thread::sleep(span);
    Ok(())
}

fn id(number: usize) -> String {
    format!("sip:u{number}@a.test")
}

fn import(
    gateway: &Gateway,
    heading: &str,
    rows: Range<usize>,
    row: impl Fn(usize) -> String,
) -> anyhow::Result<()> {
    let file = rows.fold(format!("{heading}\n"), |file, number| file + &row(number) + "\n");
    gateway.send("POST", "/v1/import", file)?.ok().map(drop)
}

/// Returns the targets that were missed.
fn through_the_api(users: usize) -> anyhow::Result<Vec<String>> {
    let mut site = Site::new()?;
    let members = |gateway: &Gateway, group: &str, count: usize| {
        gateway
            .put(&format!("/v1/groups/{group}"), &json!({"id": format!("sip:{group}@a.test")}))?;
        (0..count).step_by(MEMBERS_A_FILE).try_for_each(|first| {
            let rows = first..count.min(first + MEMBERS_A_FILE);
            import(gateway, "group,user", rows, |number| format!("{group},{}", id(number)))
        })
    };
    let empty = site.memory()?;
    site.during("nothing", |_| wait(Duration::from_secs(2)))?;
    site.during("import of users", |gateway| import(gateway, "id", 0..users, id))?;
    site.during("import of them as members", |gateway| members(gateway, "all", users))?;
    site.during("writing out, and heap trim", |_| wait(TRIMMED_WITHIN * 2))?;
    let bytes = (site.memory()? - empty) / users as f64;
    site.during("import that changes each user", |gateway| {
        import(gateway, "id,priority", 0..users, |number| format!("{},1", id(number)))
    })?;

    members(&site.stage.gateway, "few", 100)?;
    let mut times = [Vec::new(), Vec::new()];
    site.during("member add", |gateway| {
        for number in users..users + MEMBER_SAMPLES {
            for (group, times) in ["few", "all"].into_iter().zip(&mut times) {
                let (path, started) =
                    (format!("/v1/groups/{group}/members/{}", id(number)), Instant::now());
                gateway.put(&path, &json!({}))?;
                times.push(started.elapsed().as_secs_f64());
                gateway.delete(&path)?;
            }
        }
        Ok(())
    })?;
    let [few, all] = times.map(|mut own| quantile(&mut own, 0.5));
    site.during("lists and the overview", |gateway| {
        let paths = ["users", "groups", "groups/all/members", "calls", "overview"];
        (0..20)
            .flat_map(|_| paths)
            .try_for_each(|path| gateway.get(&format!("/v1/{path}")).map(drop))
    })?;
    site.during("regrouping, and undoing it", |gateway| {
        let both =
            json!({"id": "sip:both@a.test", "regroups": ["sip:few@a.test", "sip:all@a.test"]});
        gateway.put("/v1/groups/both", &both)?;
        gateway.delete("/v1/groups/both")
    })?;
    site.during("removing the group", |gateway| gateway.delete("/v1/groups/all"))?;
    println!();
    site.probe.note("Bytes for each user, who is in one group", bytes, MOST_BYTES_A_USER);
    site.probe.note("One member add, against one at 100 members", all / few, MOST_MEMBER_RATIO);
    site.probe.finish(&site.stage.gateway)
}

fn through_the_file(users: usize) -> anyhow::Result<Vec<String>> {
    let mut site = Site::new()?;
    let line = |number| format!("u{number}.id = \"{}\"\n", id(number));
    let config: String = ["[users]\n".into()].into_iter().chain((0..users).map(line)).collect();
    std::fs::write(site.dir.path().join("floorcast.toml"), config)?;
    for action in ["SIGHUP that declares them", "SIGHUP, the file unchanged"] {
        site.during(action, |gateway| {
            let (known, started) = (gateway.log().len(), Instant::now());
            kill(gateway.pid(), SIGHUP)?;
            while !gateway.log()[known..].contains("the configuration is reloaded") {
                ensure!(
                    !gateway.log()[known..].contains("not reloaded")
                        && started.elapsed() < LONGEST_RELOAD
                );
                std::thread::sleep(Duration::from_millis(20));
            }
            Ok(())
        })?;
    }
    site.probe.finish(&site.stage.gateway)
}
