//! A stacked bar chart in SVG.

use super::format::format_number;
use askama::Template;

/// The height of the SVG's view box, in which each bar is one unit wide. The browser stretches the
/// box to fit.
const HEIGHT: f64 = 100.0;
/// One critical event among thousands must still be visible.
const MIN_SEGMENT_HEIGHT: f64 = 1.0;
const MAX_AXIS_LABELS: usize = 6;

/// The data of one bar.
pub(crate) struct BarCounts {
    pub(crate) label: String,
    /// Where a click on the bar leads.
    pub(crate) href: String,
    /// One count for each series.
    pub(crate) counts: Vec<u64>,
}

impl BarCounts {
    fn total(&self) -> u64 {
        self.counts.iter().sum()
    }
}

#[derive(Clone, Template)]
#[template(path = "chart.html")]
pub(crate) struct Chart {
    bars: Vec<Bar>,
    /// One entry for each series, the most severe first.
    legend: Vec<LegendEntry>,
    /// The label at the top of the vertical axis.
    scale_label: String,
    axis_labels: Vec<String>,
    total: u64,
}

#[derive(Clone)]
struct LegendEntry {
    name: String,
    total: String,
}

#[derive(Clone)]
struct Bar {
    /// The tooltip.
    title: String,
    href: String,
    segments: Vec<Segment>,
}

/// The part of a bar that belongs to one series.
#[derive(Clone)]
struct Segment {
    series: usize,
    top: f64,
    height: f64,
}

impl Chart {
    pub(crate) fn new(series_names: &[String], bars: &[BarCounts]) -> Self {
        let highest = bars.iter().map(BarCounts::total).max().unwrap_or(0);
        let scale = round_up(highest.max(1));
        let mut legend = Vec::new();
        for (series, name) in series_names.iter().enumerate() {
            let total = bars.iter().map(|bar| bar.counts[series]).sum();
            legend.push(LegendEntry {
                name: name.clone(),
                total: format_number(total),
            });
        }
        let bars_per_label = bars.len().div_ceil(MAX_AXIS_LABELS).max(1);
        let labelled_bars = bars.iter().step_by(bars_per_label);
        Self {
            bars: Vec::from_iter(bars.iter().map(|bar| Bar::new(bar, series_names, scale))),
            legend,
            scale_label: format_number(scale),
            axis_labels: labelled_bars.map(|bar| bar.label.clone()).collect(),
            total: bars.iter().map(BarCounts::total).sum(),
        }
    }

    /// Returns the sum of all counts.
    pub(crate) fn total(&self) -> u64 {
        self.total
    }
}

/// Rounds a positive count up to a multiple of a fifth of its power of ten: 1,234 becomes 1,400.
fn round_up(count: u64) -> u64 {
    let step = (10_u64.pow(count.ilog10()) / 5).max(1);
    count.div_ceil(step) * step
}

impl Bar {
    /// `scale` is the count that fills the chart's height.
    fn new(bar: &BarCounts, series_names: &[String], scale: u64) -> Self {
        let mut title = bar.label.clone();
        let mut segments = Vec::new();
        // In SVG, y grows downwards.
        let mut top = HEIGHT;
        for (series, &count) in bar.counts.iter().enumerate() {
            if count == 0 {
                continue;
            }
            title += &format!(", {} {}", format_number(count), series_names[series]);
            let height = (HEIGHT * count as f64 / scale as f64).max(MIN_SEGMENT_HEIGHT);
            top -= height;
            segments.push(Segment {
                series,
                top,
                height,
            });
        }
        Self {
            title,
            href: bar.href.clone(),
            segments,
        }
    }
}
