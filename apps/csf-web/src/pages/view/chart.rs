use super::figure;
use askama::Template;

/// Bars side by side, each a stack of series. It is drawn in a box 100 high, one unit a bar, and
/// stretched to fit.
#[derive(Clone, Template)]
#[template(path = "chart.html")]
pub(in crate::pages) struct Chart {
    bars: Vec<Bar>,
    /// Each with its total, the most severe first.
    series: Vec<(String, String)>,
    top: String,
    labels: Vec<String>,
}

#[derive(Clone)]
struct Bar {
    title: String,
    href: String,
    /// Each with its series, its top and its height.
    pieces: Vec<(usize, f64, f64)>,
}

impl Chart {
    /// Each bar has its label, where it leads, and a count for each of `names`.
    pub(in crate::pages) fn new(names: &[String], bars: &[(String, String, Vec<u64>)]) -> Self {
        let highest = bars
            .iter()
            .map(|(_, _, counts)| counts.iter().sum::<u64>())
            .max()
            .unwrap_or(0)
            .max(1);
        let step = (10_u64.pow(highest.ilog10()) / 5).max(1);
        let top = highest.div_ceil(step) * step;
        let bar = |(label, href, counts): &(String, String, Vec<u64>)| {
            let (mut level, present) = (100.0, || {
                counts.iter().enumerate().filter(|(_, count)| **count > 0)
            });
            let piece = |(series, count): (usize, &u64)| {
                // One critical event among thousands must still show.
                let height = (100.0 * *count as f64 / top as f64).max(1.0);
                level -= height;
                (series, level, height)
            };
            let said: String = present()
                .map(|(series, count)| format!(", {} {}", figure(*count), names[series]))
                .collect();
            Bar {
                title: format!("{label}{said}"),
                href: href.clone(),
                pieces: present().map(piece).collect(),
            }
        };
        let total = |series: usize| figure(bars.iter().map(|(_, _, counts)| counts[series]).sum());
        Self {
            bars: bars.iter().map(bar).collect(),
            series: names
                .iter()
                .enumerate()
                .map(|(series, name)| (name.clone(), total(series)))
                .collect(),
            top: figure(top),
            labels: bars
                .iter()
                .step_by(bars.len().div_ceil(6).max(1))
                .map(|(label, ..)| label.clone())
                .collect(),
        }
    }
}
