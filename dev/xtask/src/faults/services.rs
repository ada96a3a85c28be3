//! The three `csf-notifier` processes that share the work.

use csf_testkit::{Process, Site};

#[derive(Clone, Copy)]
pub(super) enum Service {
    /// Runs only the formatter.
    Formatter,
    /// Runs only the lanes.
    Notifier,
    /// Runs the formatter and the lanes.
    Both,
}

impl Service {
    pub(super) const ALL: [Self; 3] = [Self::Formatter, Self::Notifier, Self::Both];

    fn arguments(self) -> &'static [&'static str] {
        match self {
            Self::Formatter => &["--only", "formatter"],
            Self::Notifier => &["--only", "notifier"],
            Self::Both => &[],
        }
    }
}

#[derive(Default)]
pub(super) struct Services {
    /// Indexed by [`Service`]. An entry is `None` while its service is down.
    processes: [Option<Process>; 3],
}

impl Services {
    pub(super) fn kill(&mut self, service: Service) {
        // Dropping a process sends it SIGKILL.
        self.processes[service as usize] = None;
    }

    pub(super) fn kill_all(&mut self) {
        for service in Service::ALL {
            self.kill(service);
        }
    }

    /// Kills the service if it is running, and starts it.
    pub(super) fn restart(&mut self, service: Service, site: &Site) {
        self.kill(service);
        self.processes[service as usize] = Some(site.notifier(service.arguments()));
    }

    /// Stops every service with SIGTERM, and asserts that each exits successfully.
    pub(super) fn stop_all(&mut self) {
        for process in self.processes.iter_mut().filter_map(Option::take) {
            process.stop();
        }
    }

    /// Returns the processes that have been started and not killed.
    pub(super) fn started(&mut self) -> impl Iterator<Item = &mut Process> {
        self.processes.iter_mut().flatten()
    }

    pub(super) fn logs(&self) -> String {
        self.processes.iter().flatten().map(Process::log).collect()
    }
}
