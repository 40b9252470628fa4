//! `pagewise broadcast simulate`: the settings and the figures of each simulation.

use clap::ValueEnum;
use pagewise::broadcast::{Protocol, Submit, simulation};

use super::CycleName;
use super::sweep::{Common, Sweep, quantity};
use crate::failure::Result;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Simulate {
    /// Read-only transactions on one flat disk; time is in slots of one item
    #[command(after_help = LISTS)]
    Reads(Reads),
    /// Updates with deadlines, on disks of 25, 50 and 200 items at 4:2:1
    #[command(after_help = LISTS)]
    Updates(Updates),
}

const LISTS: &str = "Options that end in ... take a list, such as 2,4,8. One of the numbers can \
                     vary at a time, and is the horizontal axis of the plots.";

#[derive(Clone, Copy, ValueEnum)]
enum ReadProtocol {
    BccTi,
    Tcc,
    Declared,
}

#[derive(Clone, Copy, ValueEnum)]
enum SubmitName {
    AtOnce,
    Wait,
}

#[derive(clap::Args)]
pub struct Reads {
    /// How clients read
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', default_value = "bcc-ti")]
    protocol: Vec<ReadProtocol>,
    /// The items that a transaction reads
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "4")]
    length: Vec<u32>,
    /// The server's commits in each cycle, of 8 items each
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "8")]
    commits: Vec<u32>,
    /// The share of those items that are written
    #[arg(long, value_name = "SHARE,...", value_delimiter = ',', default_value = "0.5")]
    write_share: Vec<f64>,
    /// The items on the air
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "300")]
    items: Vec<u32>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct Updates {
    /// The cycle that each control table opens
    #[arg(long, value_name = "CYCLE,...", value_delimiter = ',', default_value = "minor")]
    control_every: Vec<CycleName>,
    /// Whether an update waits for one more control table
    #[arg(long, value_name = "MODE,...", value_delimiter = ',', default_value = "at-once")]
    submit: Vec<SubmitName>,
    /// Client transactions in a major cycle, each reading 4 items and writing 2
    #[arg(long, value_name = "MEAN,...", value_delimiter = ',', default_value = "4")]
    arrivals: Vec<f64>,
    /// Server transactions in a major cycle, each writing 4 items
    #[arg(long, value_name = "MEAN,...", value_delimiter = ',', default_value = "2")]
    commits: Vec<f64>,
    /// How long a submission occupies the uplink
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "5")]
    uplink_slots: Vec<u32>,
    /// How long it then takes to arrive
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "10")]
    latency_slots: Vec<u32>,
    #[command(flatten)]
    common: Common,
}

fn name(value: impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

fn floats(values: &[u32]) -> Vec<f64> {
    values.iter().copied().map(f64::from).collect()
}

impl Simulate {
    pub fn run(self, out: &mut Output) -> Result<()> {
        match self {
            Self::Reads(reads) => reads.common.report(&reads.sweep()?, &["protocol"], out),
            Self::Updates(updates) => {
                updates.common.report(&updates.sweep()?, &["control_every", "submit"], out)
            }
        }
    }
}

impl Reads {
    fn sweep(&self) -> Result<Sweep> {
        let settings = [
            (quantity("length", "Items read by a transaction"), floats(&self.length)),
            (quantity("commits", "Server commits per cycle"), floats(&self.commits)),
            (quantity("write_share", "Write share"), self.write_share.clone()),
            (quantity("items", "Items on the air"), floats(&self.items)),
        ];
        let figures = [
            (quantity("aborts_per_commit", "Aborts per commit"), 3),
            (quantity("response_slots", "Response time, in slots"), 0),
        ];
        let variants =
            self.protocol.iter().map(|&protocol| (vec![name(protocol)], protocol)).collect();
        self.common.sweep(
            settings,
            figures,
            variants,
            |protocol, [length, commits, share, items]| {
                let is_tcc = matches!(protocol, ReadProtocol::Tcc);
                let figures = simulation::Reads::new()
                    .protocol(if is_tcc { Protocol::Tcc } else { Protocol::BccTi })
                    .declared(matches!(protocol, ReadProtocol::Declared))
                    .length(length as u32)
                    .commits(commits as u32)
                    .write_share(share)
                    .items(items as u32)
                    .transactions(self.common.transactions)
                    .seed(self.common.seed)
                    .run()?;
                Ok([figures.aborts_per_commit, figures.response_slots])
            },
        )
    }
}

impl Updates {
    fn sweep(&self) -> Result<Sweep> {
        let settings = [
            (quantity("commits", "Server commits per major cycle"), self.commits.clone()),
            (quantity("arrivals", "Client transactions per major cycle"), self.arrivals.clone()),
            (quantity("uplink_slots", "Uplink slots per submission"), floats(&self.uplink_slots)),
            (quantity("latency_slots", "Uplink latency, in slots"), floats(&self.latency_slots)),
        ];
        let figures = [
            (quantity("missed_per_100", "Deadlines missed per 100"), 1),
            (quantity("wasted_per_100", "Submissions wasted per 100"), 1),
        ];
        let modes = self
            .control_every
            .iter()
            .flat_map(|&it| self.submit.iter().map(move |&submit| (it, submit)));
        let variants = modes.map(|mode| (vec![name(mode.0), name(mode.1)], mode)).collect();
        self.common.sweep(
            settings,
            figures,
            variants,
            |mode, [commits, arrivals, uplink, latency]| {
                let figures = simulation::Updates::new()
                    .control_every(mode.0.into())
                    .submit(if matches!(mode.1, SubmitName::Wait) {
                        Submit::Wait
                    } else {
                        Submit::AtOnce
                    })
                    .commits(commits)
                    .arrivals(arrivals)
                    .uplink_slots(uplink as u32)
                    .latency_slots(latency as u32)
                    .transactions(self.common.transactions)
                    .seed(self.common.seed)
                    .run()?;
                Ok([figures.missed_per_100, figures.wasted_per_100])
            },
        )
    }
}
