//! What holds for every dialect.

use nudra_testkit::json;
use nudra_testkit::multipart::Part;

use crate::nudra;
use crate::subscriber::*;

#[test]
fn a_dialect_touches_only_nudr_on_the_sbi() {
    const RECORD: &str = "/nudsf-dr/v1/default/default/records/r";
    const INFLUENCE: &str = "/nudr-dr/v2/application-data/influenceData";
    let influence = json!({"afAppId": "app", "supi": SUPI, "dnn": "internet"});
    for dialect in ["open5gs", "free5gc", "free5gc-array"] {
        let server = provisioned(nudra().args(["--compat", dialect]));
        let sbi = server.sbi();
        let admin = server.admin();
        sbi.put(AMF, &amf_registration()).expect(204);
        admin
            .patch(AMF, &replace("/drFlag", json!(true)))
            .expect(422);
        sbi.patch(AMF, &replace("/drFlag", json!(true))).expect(204);

        let meta = json!({"tags": {"colour": ["red"]}});
        sbi.request("PUT", RECORD)
            .parts(&[Part::meta(&meta)])
            .send()
            .expect(201);
        sbi.patch(
            format!("{RECORD}/meta"),
            &replace("/tags/shape", json!(["round"])),
        );
        assert_eq!(sbi.get(format!("{RECORD}/meta")).json(), meta);

        admin.put(format!("{INFLUENCE}/1"), &influence).expect(201);
        assert_eq!(
            admin.get(format!("{INFLUENCE}?dnns=internet")).json(),
            json!([influence])
        );
    }
}
