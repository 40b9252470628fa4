//! Progress bars, which appear only on a terminal and only once the work has taken a while.

use std::io::{self, IsTerminal};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use pagewise::Options;

const DELAY: Duration = Duration::from_millis(300);
const TICK: Duration = Duration::from_millis(100);

/// A bar on standard error. Drop it, which erases it, before printing anything.
pub struct Progress {
    bar: ProgressBar,
    /// Dropping the sender stops the thread.
    painter: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Progress {
    /// For work counted in bytes.
    pub fn bytes(label: &'static str, total: Option<u64>) -> Self {
        let template = match total {
            Some(_) => "{msg} {wide_bar} {bytes}/{total_bytes}, {eta} left",
            None => "{spinner} {msg} {bytes}",
        };
        Self::start(label, total, template)
    }

    /// For work counted in rows or other items.
    pub fn items(label: &'static str, total: Option<u64>) -> Self {
        let template = match total {
            Some(_) => "{msg} {wide_bar} {human_pos}/{human_len}, {eta} left",
            None => "{spinner} {msg} {human_pos}",
        };
        Self::start(label, total, template)
    }

    /// For work that cannot be counted.
    pub fn spinner(label: &'static str) -> Self {
        Self::start(label, None, "{spinner} {msg} {elapsed}")
    }

    /// For when a bar would get in the way of what is typed or printed.
    pub fn hidden() -> Self {
        Self { bar: ProgressBar::hidden(), painter: None }
    }

    /// A bar, and options whose `open` and `salvage` move it.
    pub fn of_database(label: &'static str) -> (Self, Options) {
        let progress = Self::bytes(label, Some(0));
        let bar = progress.bar.clone();
        let options = Options::new().on_progress(move |progress| {
            bar.set_length(progress.total);
            bar.set_position(progress.done);
        });
        (progress, options)
    }

    pub fn advance(&self, amount: u64) {
        if self.painter.is_some() {
            self.bar.inc(amount);
        }
    }

    fn start(label: &'static str, total: Option<u64>, template: &str) -> Self {
        if !io::stderr().is_terminal() {
            return Self::hidden();
        }
        let style = ProgressStyle::with_template(template).expect("the templates are constants");
        let bar = ProgressBar::with_draw_target(total, ProgressDrawTarget::hidden());
        let bar = bar.with_style(style).with_message(label);
        let (stop, stopped) = mpsc::channel();
        let painted = bar.clone();
        let thread = thread::Builder::new().spawn(move || {
            let lasts = |time| stopped.recv_timeout(time) == Err(RecvTimeoutError::Timeout);
            if lasts(DELAY) {
                painted.set_draw_target(ProgressDrawTarget::stderr());
                while lasts(TICK) {
                    painted.tick();
                }
            }
        });
        Self { bar, painter: thread.ok().map(|thread| (stop, thread)) }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.painter.take() {
            drop(stop);
            let _ = thread.join();
        }
        self.bar.finish_and_clear();
    }
}
