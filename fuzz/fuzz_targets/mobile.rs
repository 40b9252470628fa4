//! The mobile front-end's messages, stored rows and GeoJSON files.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    pagewise::mobile::fuzz(bytes);
    // Random bytes are seldom GeoJSON, so they also stand in for the parts of a feature.
    let text = String::from_utf8_lossy(bytes);
    let kinds = ["Point", "MultiPoint", "LineString", "Polygon", "MultiPolygon"];
    let shapes = kinds.map(|kind| format!(r#"{{"type":"{kind}","coordinates":{text}}}"#));
    let features = [
        format!(r#"{{"type":"Feature","geometry":null,"id":{text}}}"#),
        format!(r#"{{"type":"Feature","geometry":null,"properties":{{"a":{text}}}}}"#),
    ];
    shapes.iter().chain(&features).for_each(|file| pagewise::mobile::fuzz(file.as_bytes()));
});
