//! What is expected of a job, from its settings in the site file and the flags of `csf run`.

use csf_core::Timestamp;
use csf_core::internal::calendar::{Cron, Zone};
use csf_core::internal::text::{self, truncate, whole_number};
use csf_message_handling::Event;
use std::time::Duration;

/// The names and values of a job's settings.
pub(super) type JobSettings = Vec<(String, String)>;

pub(super) const DEFAULT_GRACE: &str = "10m";
const MAX_DURATION: Duration = Duration::from_secs(3660 * 86_400);
const MAX_LABEL_BYTES: usize = 200;
/// A run that starts this much before its time is on time, since its machine's clock may be ahead.
const MAX_EARLINESS: Duration = Duration::from_secs(120);

#[derive(Debug, Clone)]
enum Schedule {
    Cron(Cron),
    Every(Duration),
}

#[derive(Debug, Clone)]
pub(crate) struct Definition {
    schedule: Option<Schedule>,
    zone: Zone,
    /// The schedule as it was written.
    timing: String,
    pub(super) grace: Duration,
    pub(super) max_runtime: Option<Duration>,
    pub(super) failures_before_alert: u32,
    pub(super) severity: String,
    pub(super) class: String,
    pub(super) labels: Vec<(String, String)>,
}

impl Default for Definition {
    fn default() -> Self {
        Self {
            schedule: None,
            zone: Zone::default(),
            timing: String::new(),
            grace: text::duration(DEFAULT_GRACE).unwrap_or_default(),
            max_runtime: None,
            failures_before_alert: 1,
            severity: "4".into(),
            class: "3".into(),
            labels: Vec::new(),
        }
    }
}

fn duration(setting: &str, value: &str, shortest: Duration) -> Result<Duration, String> {
    let duration =
        text::duration(value).filter(|duration| (shortest..=MAX_DURATION).contains(duration));
    duration.ok_or_else(|| {
        format!(
            "{setting} must be a duration such as 10m, from {shortest:?} to ten years, not {:?}",
            truncate(value, 40)
        )
    })
}

impl Definition {
    /// Combines the two sources, of which the site file wins. A bad value is left out.
    pub(super) fn of(declared: &JobSettings, flags: &JobSettings) -> Self {
        let is_timing = |setting: &str| matches!(setting, "schedule" | "every");
        let declares_timing = declared.iter().any(|(setting, _)| is_timing(setting));
        let is_overruled = |flag: &str| {
            declared.iter().any(|(setting, _)| setting == flag)
                || (declares_timing && (is_timing(flag) || flag == "zone"))
        };
        let mut definition = Self::default();
        for (setting, value) in flags
            .iter()
            .filter(|(flag, _)| !is_overruled(flag))
            .chain(declared)
        {
            // `csf check` and `csf run` report these.
            let _ = definition.set(setting, value);
        }
        definition
    }

    /// Takes one setting, or says what is wrong with it.
    pub(crate) fn set(&mut self, setting: &str, value: &str) -> Result<(), String> {
        const SECOND: Duration = Duration::from_secs(1);
        match setting {
            "schedule" | "every" if self.schedule.is_some() => {
                return Err("give one of schedule and every, not both".into());
            }
            "schedule" => {
                self.schedule = Some(Schedule::Cron(Cron::parse(value)?));
                self.timing = value.trim().into();
            }
            "every" => {
                self.schedule = Some(Schedule::Every(duration(setting, value, SECOND)?));
                self.timing = format!("every {}", value.trim());
            }
            "zone" => self.zone = Zone::named(value)?,
            "grace" => self.grace = duration(setting, value, SECOND)?,
            "max_runtime" => self.max_runtime = Some(duration(setting, value, SECOND)?),
            "failures_before_alert" => {
                self.failures_before_alert = whole_number(value)
                    .filter(|count| *count > 0)
                    .ok_or("failures_before_alert must be at least 1")?;
            }
            "severity" => self.severity = value.trim().into(),
            "class" => self.class = value.trim().into(),
            _ => {
                let name = setting
                    .strip_prefix("labels.")
                    .ok_or_else(|| format!("there is no setting {}", truncate(setting, 40)))?;
                // One label is left for the host.
                if !(1..=MAX_LABEL_BYTES).contains(&name.len())
                    || value.len() > MAX_LABEL_BYTES
                    || self.labels.len() + 1 >= Event::MAX_LABELS
                {
                    return Err(format!(
                        "a job has up to 63 labels, whose names and values have up to {MAX_LABEL_BYTES} bytes"
                    ));
                }
                self.labels.push((name.into(), value.into()));
            }
        }
        Ok(())
    }

    /// Returns the schedule in words, such as `0 2 * * * (Europe/Zurich)`.
    pub(super) fn describe_schedule(&self) -> Option<String> {
        Some(match self.schedule.as_ref()? {
            Schedule::Cron(_) => format!("{} ({})", self.timing, self.zone.name()),
            Schedule::Every(_) => self.timing.clone(),
        })
    }

    /// Returns when the job is first due after `time`.
    pub(super) fn due_after(&self, time: Timestamp) -> Option<Timestamp> {
        match self.schedule.as_ref()? {
            Schedule::Cron(cron) => cron.next_after(time, &self.zone),
            Schedule::Every(period) => Some(time + *period),
        }
    }

    /// Returns when the run after one that started at `start` is due.
    pub(super) fn due_after_run(&self, start: Timestamp) -> Option<Timestamp> {
        let next = self.due_after(start)?;
        let following = self.due_after(next)?;
        let is_early_for_next = next.since(start) <= MAX_EARLINESS.min(following.since(next) / 4);
        Some(if is_early_for_next { following } else { next })
    }
}
