//! `pagewise broadcast get`.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use pagewise::broadcast::ClientOptions;

use crate::escape::excerpt;
use crate::failure::{Failure, Result, Status};
use crate::net_args::NetArgs;
use crate::output::Output;
use crate::progress::Progress;
use crate::types::Schema;

#[derive(clap::Args)]
pub struct Get {
    /// The table's name
    table: String,
    /// Plain text for a string, otherwise JSON
    #[arg(required = true, allow_negative_numbers = true)]
    keys: Vec<String>,
    /// The address that the server sends to
    #[arg(long, value_name = "ADDRESS:PORT", default_value = super::DEFAULT_AIR)]
    from: SocketAddr,
    /// How long to listen, such as 500ms or 2m. A bare number is seconds
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = timeout)]
    timeout: Duration,
    /// Read KEYS as JSON even if they are strings, just as `dump` prints them
    #[arg(long)]
    json_args: bool,
    #[command(flatten)]
    net: NetArgs,
}

fn timeout(text: &str) -> Result<Duration, &'static str> {
    let timeout = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    let timeout = timeout.filter(|&timeout| timeout <= Duration::from_hours(30 * 24));
    timeout.ok_or("expected a time of up to 30 days, such as 500ms or 2m")
}

impl Get {
    pub fn run(self, out: &mut Output) -> Result<()> {
        let deadline = Instant::now() + self.timeout;
        let options = ClientOptions::new().net(self.net.options()?).timeout(self.timeout);
        let client = options.listen(self.from)?;
        let progress = Progress::spinner("Listening");
        let Some(info) = client.tables()?.into_iter().find(|info| info.name == self.table) else {
            return Err(Failure::failed(format_args!("table {:?} is not on the air", self.table)));
        };
        let table = client.raw_table(&info.name, &info.key_type, &info.value_type)?;
        let schema = Schema::new(&info.key_type, &info.value_type);
        let keys = self.keys.iter().map(|key| schema.key.encode_argument(key, self.json_args));
        let keys = keys.collect::<Result<Vec<_>, _>>().map_err(Failure::invalid)?;
        let values: Vec<_> = client.transaction().deadline(deadline).read(|tx| {
            let values = tx.get_many(&table, keys.iter().map(Vec::as_slice))?;
            Ok(values.into_iter().map(|value| value.map(Vec::from)).collect())
        })?;
        drop(progress);
        if let Some(absent) = values.iter().position(Option::is_none) {
            let key = excerpt(&self.keys[absent]);
            let message = format!("table {:?} has no key {key}", self.table);
            return Err(Failure::new(Status::Absent, message));
        }
        values.iter().flatten().try_for_each(|value| {
            let mut json = String::new();
            schema.value.show(value, &mut json);
            out.line(&json)
        })
    }
}
