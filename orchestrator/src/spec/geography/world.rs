//! The bundled table, `"world"`. It is modelled from distances, and none of it is measured.

use amp_nodes::net::latency::Latency;

use crate::spec::input::{Problem, quote, region_key};

const EARTH_RADIUS_KM: f64 = 6371.0;
/// Light in glass with a refractive index of 1.47.
const FIBRE_KM_PER_MS: f64 = 299.792_458 / 1.47;
/// An assumption: how much longer a cable's route is than the great circle.
const DETOUR: f64 = 1.4;
/// An assumption: what the routers between two cities add.
const ROUTING_MS: f64 = 1.0;

/// Degrees north and east. A state or a country stands at the town of its largest data centres.
const CITIES: &[(&str, f64, f64)] = &[
    ("Amsterdam", 52.4, 4.9),
    ("Auckland", -36.8, 174.8),
    ("Bahrain", 26.2, 50.6),
    ("Bangalore", 13.0, 77.6),
    ("Beijing", 39.9, 116.4),
    ("Berlin", 52.5, 13.4),
    ("Buenos Aires", -34.6, -58.4),
    ("California", 37.3, -121.9),
    ("Cape Town", -33.9, 18.4),
    ("Chicago", 41.9, -87.6),
    ("Dallas", 32.8, -96.8),
    ("Dubai", 25.2, 55.3),
    ("Dublin", 53.3, -6.3),
    ("Frankfurt", 50.1, 8.7),
    ("Helsinki", 60.2, 24.9),
    ("Hong Kong", 22.3, 114.2),
    ("Ireland", 53.3, -6.3),
    ("Jakarta", -6.2, 106.8),
    ("Johannesburg", -26.2, 28.0),
    ("Lagos", 6.5, 3.4),
    ("London", 51.5, -0.1),
    ("Los Angeles", 34.1, -118.2),
    ("Madrid", 40.4, -3.7),
    ("Melbourne", -37.8, 145.0),
    ("Mexico City", 19.4, -99.1),
    ("Miami", 25.8, -80.2),
    ("Milan", 45.5, 9.2),
    ("Montreal", 45.5, -73.6),
    ("Mumbai", 19.1, 72.9),
    ("Nairobi", -1.3, 36.8),
    ("New York", 40.7, -74.0),
    ("Ohio", 40.0, -83.0),
    ("Oregon", 45.8, -119.7),
    ("Osaka", 34.7, 135.5),
    ("Paris", 48.9, 2.4),
    ("San Francisco", 37.8, -122.4),
    ("Santiago", -33.4, -70.7),
    ("Sao Paulo", -23.6, -46.6),
    ("Seattle", 47.6, -122.3),
    ("Seoul", 37.6, 127.0),
    ("Shanghai", 31.2, 121.5),
    ("Singapore", 1.3, 103.8),
    ("Stockholm", 59.3, 18.1),
    ("Sydney", -33.9, 151.2),
    ("Taipei", 25.0, 121.6),
    ("Tel Aviv", 32.1, 34.8),
    ("Tokyo", 35.7, 139.7),
    ("Toronto", 43.7, -79.4),
    ("Virginia", 39.0, -77.5),
    ("Warsaw", 52.2, 21.0),
    ("Zurich", 47.4, 8.5),
];

pub fn cities() -> Vec<&'static str> {
    CITIES.iter().map(|(name, ..)| *name).collect()
}

/// Latitude and longitude, in radians.
fn position(region: &str) -> Result<(f64, f64), Problem> {
    let key = region_key(region);
    let city = CITIES.iter().find(|(name, ..)| region_key(name) == key);
    city.map(|(_, north, east)| (north.to_radians(), east.to_radians())).ok_or_else(|| {
        Problem::new(format!("the table \"world\" has no region {}", quote(region)))
            .nearest(region, &cities())
    })
}

/// The haversine formula.
fn great_circle_km((north_a, east_a): (f64, f64), (north_b, east_b): (f64, f64)) -> f64 {
    let haversine = |angle: f64| (angle / 2.0).sin().powi(2);
    let arc =
        haversine(north_b - north_a) + north_a.cos() * north_b.cos() * haversine(east_b - east_a);
    2.0 * EARTH_RADIUS_KM * arc.sqrt().asin()
}

pub fn latency(from: &str, to: &str) -> Result<Latency, Problem> {
    let km = great_circle_km(position(from)?, position(to)?);
    let millis = if from == to { 0.0 } else { ROUTING_MS + km * DETOUR / FIBRE_KM_PER_MS };
    // The model is no finer than this, and machines differ in the last digits of a sine.
    Latency::try_from((millis * 10.0).round() / 10.0).map_err(Problem::new)
}

#[cfg(test)]
mod tests {
    use std::f64::consts::{FRAC_PI_2, PI};

    use super::*;

    #[test]
    fn distances_are_arcs_of_the_globe() {
        let turns = |a, b| great_circle_km(a, b) / (2.0 * PI * EARTH_RADIUS_KM);
        assert!((turns((0.0, 1.0), (FRAC_PI_2, 2.0)) - 0.25).abs() < 1e-9);
        assert!((turns((0.0, 0.9 * PI), (0.0, -0.9 * PI)) - 0.1).abs() < 1e-9);
        assert!((turns((PI / 3.0, 0.0), (PI / 3.0, PI)) - 1.0 / 6.0).abs() < 1e-9);
    }

    #[test]
    fn the_manual_lists_every_city_and_true_figures() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/networks.md");
        let page = std::fs::read_to_string(path).unwrap();
        assert!(page.replace('\n', " ").contains(&cities().join(", ")));
        let cells = |line: &str| -> Vec<String> {
            line.trim_matches('|').split('|').map(|it| it.trim().to_owned()).collect()
        };
        let lines = page.lines().skip_while(|line| !line.starts_with("| Modelled"));
        let table: Vec<Vec<String>> = lines.take_while(|it| !it.is_empty()).map(cells).collect();
        assert!(table.len() > 2);
        for row in &table[2..] {
            for (to, cell) in table[0].iter().zip(row).skip(1) {
                assert_eq!(cell.parse(), Ok(f64::from(latency(&row[0], to).unwrap())), "{row:?}");
            }
        }
    }
}
