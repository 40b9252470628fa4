//! Runs each variant of a simulation at each value of at most one setting, and prints the figures.

use std::path::PathBuf;

use pagewise::broadcast;

use super::plot;
use crate::failure::{Failure, Result};
use crate::output::{Align, Output};
use crate::progress::Progress;

#[derive(clap::Args)]
pub struct Common {
    /// The client transactions to average over
    #[arg(long, value_name = "N", default_value_t = 20_000)]
    pub transactions: u32,
    /// The same seed gives the same figures
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,
    /// Print a line of JSON for each run, in place of the table
    #[arg(long)]
    json: bool,
    /// Also draw the figures in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

/// A setting or a figure.
#[derive(Clone, Copy)]
pub struct Quantity {
    field: &'static str,
    pub title: &'static str,
}

pub const fn quantity(field: &'static str, title: &'static str) -> Quantity {
    Quantity { field, title }
}

/// The figures of each variant, at each value of the setting that varies.
pub struct Sweep {
    pub setting: Quantity,
    pub values: Vec<f64>,
    /// The other settings.
    fixed: Vec<(Quantity, f64)>,
    /// With the decimals to print.
    pub figures: [(Quantity, usize); 2],
    /// Each is named by the choices that make it.
    pub variants: Vec<(Vec<String>, Vec<[f64; 2]>)>,
}

impl Common {
    pub fn sweep<V: Copy>(
        &self,
        settings: [(Quantity, Vec<f64>); 4],
        figures: [(Quantity, usize); 2],
        variants: Vec<(Vec<String>, V)>,
        run: impl Fn(V, [f64; 4]) -> broadcast::Result<[f64; 2]>,
    ) -> Result<Sweep> {
        let varied: Vec<_> = (0..settings.len()).filter(|&at| settings[at].1.len() > 1).collect();
        let varied = match varied[..] {
            [] if self.svg.is_none() => 0,
            [] => return Err(Failure::invalid("a plot needs a list, such as --commits 2,4,8")),
            [varied] => varied,
            _ => return Err(Failure::invalid("only one of the numbers can be a list")),
        };
        let (setting, mut values) = settings[varied].clone();
        values.sort_by(f64::total_cmp);
        let progress = Progress::items("Simulating", Some((variants.len() * values.len()) as u64));
        let line = |(name, variant)| {
            let points = values.iter().map(|&value| {
                let mut point = settings.each_ref().map(|(_, values)| values[0]);
                point[varied] = value;
                run(variant, point).inspect(|_| progress.advance(1))
            });
            Ok((name, points.collect::<broadcast::Result<_>>()?))
        };
        let variants = variants.into_iter().map(line).collect::<Result<_>>()?;
        let mut fixed: Vec<_> = settings.iter().map(|(it, values)| (*it, values[0])).collect();
        fixed.remove(varied);
        Ok(Sweep { setting, values, fixed, figures, variants })
    }

    /// `choices` are the fields that a variant's name gives the values of.
    pub fn report(&self, sweep: &Sweep, choices: &[&str], out: &mut Output) -> Result<()> {
        if let Some(path) = &self.svg {
            let failed = |error| Failure::failed(format_args!("cannot write {path:?}: {error}"));
            std::fs::write(path, plot::draw(sweep)?).map_err(failed)?;
        }
        if self.json { sweep.print_json(choices, out) } else { sweep.print_table(choices, out) }
    }
}

impl Sweep {
    /// For each run: its variant's name, and the numbers under [`Self::fields`].
    fn runs(&self) -> impl Iterator<Item = (&[String], [String; 3])> {
        let [(_, first), (_, second)] = self.figures;
        self.variants.iter().flat_map(move |(name, points)| {
            self.values.iter().zip(points).map(move |(value, [one, other])| {
                (
                    &name[..],
                    [value.to_string(), format!("{one:.first$}"), format!("{other:.second$}")],
                )
            })
        })
    }

    fn fields(&self) -> [&'static str; 3] {
        [self.setting.field, self.figures[0].0.field, self.figures[1].0.field]
    }

    fn print_table(&self, choices: &[&str], out: &mut Output) -> Result<()> {
        let heading = |field: &str| field.replace('_', " ").to_uppercase();
        let variant = heading(&choices.join(", "));
        let [setting, first, second] = self.fields().map(heading);
        let right = Align::Right;
        let rows =
            self.runs().map(|(name, [value, one, other])| [name.join(" "), value, one, other]);
        out.columns(
            [(&variant, Align::Left), (&setting, right), (&first, right), (&second, right)],
            rows,
        )
    }

    /// Every line has the same fields, whichever setting varies.
    fn print_json(&self, choices: &[&str], out: &mut Output) -> Result<()> {
        self.runs().try_for_each(|(name, numbers)| {
            let chosen = choices.iter().zip(name).map(|(field, it)| format!(r#""{field}":"{it}""#));
            let fixed = self.fixed.iter().map(|(it, value)| (it.field, value.to_string()));
            let numbers = fixed.chain(self.fields().into_iter().zip(numbers));
            let numbers = numbers.map(|(field, number)| format!(r#""{field}":{number}"#));
            out.line(&format!("{{{}}}", chosen.chain(numbers).collect::<Vec<_>>().join(",")))
        })
    }
}
