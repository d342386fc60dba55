//! Throughput against p99 latency, as an SVG.
//!
//! It has no background, and only mid tones, so that it reads on light and on dark pages.

use super::three_digits;

const WIDTH: f64 = 720.0;
const HEIGHT: f64 = 400.0;
const LEFT: f64 = 72.0;
const RIGHT: f64 = WIDTH - 28.0;
const TOP: f64 = 68.0;
const BOTTOM: f64 = HEIGHT - 52.0;
const INK: &str = "#7b838d";
/// Colour and dashes, so that the curves differ without colour too.
const STROKES: [(&str, &str); 3] = [("#2f81f7", "none"), ("#d1700f", "8 4"), ("#1f9d72", "2 4")];

pub struct Curve {
    pub name: &'static str,
    /// Requests a second, and p99 in microseconds.
    pub points: Vec<(f64, f64)>,
}

/// Linear in the rate, and logarithmic in the latency.
struct Axes {
    rate_step: f64,
    rate_steps: f64,
    lowest_decade: f64,
    decades: f64,
}

impl Axes {
    fn around(curves: &[Curve]) -> Self {
        let points = || curves.iter().flat_map(|curve| &curve.points);
        let top_rate = points().map(|point| point.0).fold(1.0, f64::max);
        let magnitude = 10f64.powf((top_rate / 8.0).log10().floor());
        let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * magnitude);
        let rate_step = steps
            .find(|step| top_rate / step <= 8.0)
            .unwrap_or(10.0 * magnitude);
        let logarithms = || points().map(|point| point.1.max(1.0).log10());
        let lowest_decade = logarithms().fold(f64::MAX, f64::min).floor();
        let decades = (logarithms().fold(0.0, f64::max).ceil() - lowest_decade).max(1.0);
        Self {
            rate_step,
            rate_steps: (top_rate / rate_step).ceil(),
            lowest_decade,
            decades,
        }
    }

    fn x(&self, rate: f64) -> f64 {
        LEFT + (RIGHT - LEFT) * rate / (self.rate_step * self.rate_steps)
    }

    fn y(&self, latency_us: f64) -> f64 {
        BOTTOM - (BOTTOM - TOP) * (latency_us.max(1.0).log10() - self.lowest_decade) / self.decades
    }

    fn draw(&self) -> Vec<String> {
        let rule =
            |path: String| format!(r#"<path d="{path}" stroke="{INK}" stroke-opacity=".3"/>"#);
        let mut elements = Vec::new();
        for step in 0..=self.rate_steps as u32 {
            let rate = f64::from(step) * self.rate_step;
            let x = self.x(rate);
            elements.push(rule(format!("M{x:.1} {TOP}V{BOTTOM}")));
            elements.push(label(x, BOTTOM + 20.0, "middle", &three_digits(rate)));
        }
        for decade in 0..=self.decades as u32 {
            let latency_us = 10f64.powf(self.lowest_decade + f64::from(decade));
            let text = match latency_us {
                ..999.0 => format!("{latency_us:.0} µs"),
                _ => format!("{:.0} ms", latency_us / 1e3),
            };
            let y = self.y(latency_us);
            elements.push(rule(format!("M{LEFT} {y:.1}H{RIGHT}")));
            elements.push(label(LEFT - 8.0, y + 5.0, "end", &text));
        }
        elements.push(label(
            (LEFT + RIGHT) / 2.0,
            HEIGHT - 8.0,
            "middle",
            "requests a second, on one core",
        ));
        elements.push(label(LEFT - 8.0, TOP - 20.0, "end", "p99"));
        elements
    }
}

fn label(x: f64, y: f64, anchor: &str, text: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{text}</text>"#)
}

pub fn svg(title: &str, curves: &[Curve]) -> String {
    let axes = Axes::around(curves);
    let mut elements = axes.draw();
    elements.push(format!(
        r#"<text x="{LEFT}" y="20" font-size="16" font-weight="600">{title}</text>"#
    ));
    for (index, (curve, (colour, dashes))) in curves.iter().zip(STROKES).enumerate() {
        let stroke = format!(
            r#"fill="none" stroke="{colour}" stroke-width="2.5" stroke-dasharray="{dashes}""#
        );
        let places: Vec<_> = curve
            .points
            .iter()
            .map(|&(rate, latency)| (axes.x(rate), axes.y(latency)))
            .collect();
        let points: Vec<String> = places
            .iter()
            .map(|(x, y)| format!("{x:.1},{y:.1}"))
            .collect();
        elements.push(format!(
            r#"<polyline points="{}" {stroke}/>"#,
            points.join(" ")
        ));
        for (x, y) in places {
            elements.push(format!(
                r#"<circle cx="{x:.1}" cy="{y:.1}" r="3.5" fill="{colour}"/>"#
            ));
        }
        let x = LEFT + 16.0 + 200.0 * index as f64;
        elements.push(format!(r#"<path d="M{x} 43h28" {stroke}/>"#));
        elements.push(label(x + 36.0, 48.0, "start", curve.name));
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {WIDTH} {HEIGHT}\" width=\"{WIDTH}\" \
         role=\"img\" font-family=\"sans-serif\" font-size=\"14\" fill=\"{INK}\">\n<title>{title}</title>\n{}\n</svg>\n",
        elements.join("\n")
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_axes_span_all_points() {
        let curves = [Curve {
            name: "a",
            points: vec![(0.0, 12.0), (430_000.0, 2500.0)],
        }];
        let axes = Axes::around(&curves);
        assert_eq!([axes.x(0.0), axes.x(500_000.0)], [LEFT, RIGHT]);
        assert_eq!([axes.y(10.0), axes.y(10_000.0)], [BOTTOM, TOP]);
        let svg = svg("title", &curves);
        assert!(
            [">500K<", ">10 µs<", ">10 ms<"]
                .iter()
                .all(|label| svg.contains(label)),
            "{svg}"
        );
    }
}
