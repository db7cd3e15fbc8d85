//! The comparison as an SVG bar chart.

use crate::results::Outcome;

const LEFT: f64 = 190.0;
const BARS_WIDTH: f64 = 470.0;
const LINE: f64 = 17.0;

pub fn draw(outcomes: &[&Outcome]) -> String {
    let rates = outcomes
        .iter()
        .flat_map(|outcome| &outcome.rows)
        .map(|row| row.copies_per_core_second.most);
    let scale = BARS_WIDTH / rates.fold(1.0, f64::max);
    let mut shapes = vec![r#"<text x="12" y="22" font-size="15" font-weight="bold">Million copies a second on one core, over veth</text>"#.to_owned()];
    let mut y = 26.0;
    for outcome in outcomes {
        y += 10.0;
        let label = if outcome.case == "mix" {
            "100 groups".into()
        } else {
            format!("fan-out {}", outcome.case)
        };
        shapes.push(format!(r#"<text x="12" y="{}" font-weight="bold">{label}</text>"#, y + 11.0));
        for row in &outcome.rows {
            let (rate, name) = (row.copies_per_core_second, &row.contender);
            let colour = match name.as_str() {
                "xdp" => "#0b5cad",
                "tc" | "socket" | "dpdk-veth" => "#7fb2e5",
                _ => "#a9a9a9",
            };
            let [least, median, most] =
                [rate.least, rate.median, rate.most].map(|rate| LEFT + rate * scale);
            let (text, middle) = (y + 11.0, y + 6.5);
            shapes.push(format!(
                r#"<text x="{}" y="{text}" text-anchor="end">{name}</text><rect x="{LEFT}" y="{y}" width="{:.1}" height="13" fill="{colour}"/><path d="M{least:.1} {middle}H{most:.1}" stroke="black"/><text x="{:.1}" y="{text}">{:.2}</text>"#,
                LEFT - 6.0,
                median - LEFT,
                most + 5.0,
                rate.median / 1e6,
            ));
            y += LINE;
        }
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"710\" height=\"{}\" font-family=\"sans-serif\" font-size=\"12\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{}\n</svg>\n",
        y + 8.0,
        shapes.join("\n")
    )
}
