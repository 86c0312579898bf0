//! A session's notices, on standard error: messages as lines, and progress as a bar if that is a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::failure::tell;
use crate::session::{Notice, Session};

const BAR: &str = "{msg} {wide_bar} {pos}/{len} ({eta})";

pub struct Notices {
    receiver: UnboundedReceiver<Notice>,
    bar: Option<ProgressBar>,
}

impl Notices {
    pub fn of(session: &mut Session) -> Self {
        Self { receiver: session.take_notices().unwrap_or_else(|| unbounded_channel().1), bar: None }
    }

    /// Shows notices until `work` is done, and leaves no bar in the way of what is printed next.
    pub async fn shown_during<T>(&mut self, work: impl Future<Output = T>) -> T {
        tokio::pin!(work);
        let outcome = loop {
            tokio::select! {
                outcome = &mut work => break outcome,
                Some(notice) = self.receiver.recv() => self.show(notice),
            }
        };
        while let Ok(notice) = self.receiver.try_recv() {
            self.show(notice);
        }
        self.bar = None;
        outcome
    }

    fn show(&mut self, notice: Notice) {
        let line = match notice {
            Notice::Info(message) => format!("notice: {message}"),
            Notice::Warning(message) => format!("warning: {message}"),
            Notice::Progress { task, done, total } => {
                let bar = self.bar.get_or_insert_with(new_bar);
                bar.set_length(total);
                bar.set_position(done);
                bar.set_message(task);
                return;
            }
        };
        match &self.bar {
            Some(bar) => bar.suspend(|| tell(line)),
            None => tell(line),
        }
    }
}

/// The bar draws nothing where standard error is not a terminal, and erases itself when dropped.
fn new_bar() -> ProgressBar {
    let style = ProgressStyle::with_template(BAR).unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear)
}
