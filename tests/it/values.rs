//! Each type, in text and in binary, as a result and as a parameter.

use bytes::Bytes;
use chrono::{DateTime, NaiveDate, Utc};
use tokio_postgres::Client;
use tokio_postgres::types::{FromSqlOwned, ToSql, Type};

use crate::raw_client::{BINARY, RawClient, TEXT};
use crate::server::{Server, run};

async fn admin() -> (Server, RawClient) {
    let server = Server::start().await;
    let client = RawClient::admin(&server).await;
    (server, client)
}

/// The one value that the queued messages give, or else their error's SQLSTATE.
async fn value(client: &mut RawClient) -> Result<Bytes, String> {
    let replies = client.execute("", 0).sync().replies().await;
    match replies.iter().find(|reply| matches!(reply.tag, b'D' | b'E')).unwrap() {
        row if row.tag == b'D' => Ok(row.values().remove(0).unwrap_or("NULL".into())),
        error => Err(error.fields()[&'C'].clone()),
    }
}

/// Sends a parameter of a declared type, and takes it back in the same format or the other.
async fn echo(client: &mut RawClient, of: &Type, sent: &[u8], [to, back]: [i16; 2]) -> Result<Bytes, String> {
    value(client.parse("", "SELECT $1", &[of.oid()]).bind_as("", "", to, &[sent], &[back])).await
}

#[tokio::test]
async fn results_have_postgresqls_types_and_text() {
    let (_server, mut client) = admin().await;
    for (expression, pg_type, text) in [
        ("NULL", Type::TEXT, "NULL"),
        ("CAST(-128 AS TINYINT)", Type::INT2, "-128"),
        ("CAST(1.5 AS FLOAT)", Type::FLOAT4, "1.5"),
        ("CAST('-0.05' AS DECIMAL(38, 4))", Type::NUMERIC, "-0.0500"),
        ("X'00ff'", Type::BYTEA, r"\x00ff"),
        ("DATE '2024-02-29'", Type::DATE, "2024-02-29"),
        ("TIMESTAMP '2024-02-29 01:02:03.45'", Type::TIMESTAMPTZ, "2024-02-29 01:02:03.45+00"),
        ("CAST('2024-02-29 01:02:03' AS TIMESTAMP_NTZ)", Type::TIMESTAMP, "2024-02-29 01:02:03"),
        ("INTERVAL '14' MONTH", Type::INTERVAL, "1 year 2 mons"),
        ("INTERVAL '26' HOUR", Type::INTERVAL, "1 day 02:00:00"),
        ("array('a', 'b c', '', 'null', NULL)", Type::TEXT_ARRAY, r#"{a,"b c","","null",NULL}"#),
        ("array(array(1), array(2, NULL))", Type::JSON, "[[1],[2,null]]"),
        ("named_struct('a', 1.50, 'b', 'x\"y', 'c', array(true))", Type::JSON, r#"{"a":1.50,"b":"x\"y","c":[true]}"#),
        ("map(1, DATE '2024-01-01')", Type::JSON, r#"{"1":"2024-01-01"}"#),
    ] {
        let transcript = client.query(&format!("SELECT {expression} AS v")).transcript().await;
        assert_eq!(transcript, format!("Columns v:{}, Row {text}, SELECT 1, Ready I", pg_type.oid()), "{expression}");
    }
}

#[tokio::test]
async fn a_decimal_column_carries_its_precision_and_scale() {
    let (_server, mut client) = admin().await;
    let replies = client.query("SELECT CAST(1 AS DECIMAL(38, 4)) AS v").replies().await;
    assert_eq!(replies[0].columns(), [("v".to_owned(), Type::NUMERIC.oid(), (38 << 16) + 4 + 4)]);
}

#[tokio::test]
async fn every_value_survives_text_to_binary_and_back() {
    let (_server, mut client) = admin().await;
    let cases: &[(Type, &[&str])] = &[
        (Type::BOOL, &["t", "f"]),
        (Type::INT2, &["-32768"]),
        (Type::INT4, &["2147483647"]),
        (Type::INT8, &["-9223372036854775808"]),
        (Type::FLOAT4, &["0.1", "100000", "1e+06", "3.4028235e+38", "NaN"]),
        (Type::FLOAT8, &["0", "0.0001", "1.5e-05", "100000000000000", "1e+15", "5e-324", "-Infinity"]),
        (Type::NUMERIC, &["0", "0.00", "10000", "-12345.678900", "99999999999999999999999999999999999999"]),
        (Type::NUMERIC, &["0.00000000000000000000000000000000000001", "1234567890123456789.1234567890123456789"]),
        (Type::TEXT, &["", "it's \\ \"é\" ${key}"]),
        (Type::BYTEA, &[r"\x", r"\x005cff"]),
        (Type::DATE, &["1970-01-01", "0001-01-01", "0001-12-31 BC", "4713-01-01 BC", "5874897-12-31"]),
        (Type::TIMESTAMP, &["1969-12-31 23:59:59.999999", "0044-03-15 12:00:00 BC", "290000-01-01 00:00:00"]),
        (Type::TIMESTAMPTZ, &["2024-02-29 01:02:03.4+00", "0044-03-15 12:00:00+00 BC"]),
        (Type::INTERVAL, &["00:00:00", "1 year 2 mons 3 days 04:05:06.000007", "-1 days +100:00:00"]),
        (Type::INT4_ARRAY, &["{}", "{1,NULL,-3}"]),
        (Type::NUMERIC_ARRAY, &["{1.50,NULL,100.25}"]),
        (Type::TEXT_ARRAY, &[r#"{a,"b c","","NULL",NULL,"\"\\","{,}"}"#]),
        (Type::BYTEA_ARRAY, &[r#"{"\\x01"}"#]),
        (Type::TIMESTAMPTZ_ARRAY, &[r#"{"2024-01-01 00:00:00+00"}"#]),
    ];
    for (pg_type, texts) in cases {
        for text in *texts {
            let binary = echo(&mut client, pg_type, text.as_bytes(), [TEXT, BINARY]).await.expect(text);
            assert_eq!(echo(&mut client, pg_type, &binary, [BINARY, TEXT]).await.expect(text), text);
        }
    }
}

#[tokio::test]
async fn binary_values_are_the_ones_that_another_implementation_reads_and_writes() {
    async fn check<T: ToSql + FromSqlOwned + Sync + PartialEq>(client: &Client, pg_type: Type, value: T) {
        let statement = client.prepare_typed("SELECT $1", &[pg_type]).await.unwrap();
        assert_eq!(client.query_one(&statement, &[&value]).await.unwrap().get::<_, T>(0), value);
    }

    let (server, mut raw) = admin().await;
    let client = server.admin().await;
    check(&client, Type::INT4, None::<i32>).await;
    check(&client, Type::FLOAT8, -0.1_f64).await;
    check(&client, Type::VARCHAR, "é".to_owned()).await;
    check(&client, Type::INT8_ARRAY, vec![Some(1_i64), None]).await;
    check(&client, Type::TEXT_ARRAY, Vec::<String>::new()).await;

    let row = client.query_one("SELECT DATE '1999-12-31', TIMESTAMP '2024-01-01 00:00:00'", &[]).await.unwrap();
    assert_eq!(row.get::<_, NaiveDate>(0).to_string(), "1999-12-31");
    assert_eq!(row.get::<_, DateTime<Utc>>(1).timestamp(), 1_704_067_200);

    // Three groups, the first worth 10,000; negative; three places; then 1, 2345 and 6780.
    let expected = [3, 1, 0x4000, 3, 1, 2345, 6780].map(u16::to_be_bytes).concat();
    assert_eq!(echo(&mut raw, &Type::NUMERIC, b"-12345.678", [TEXT, BINARY]).await.unwrap(), expected);
    let uuid = echo(&mut raw, &Type::UUID, &[0xab; 16], [BINARY, TEXT]).await.unwrap();
    assert_eq!(uuid, "abababab-abab-abab-abab-abababababab");
    assert_eq!(echo(&mut raw, &Type::JSONB, b"\x01{}", [BINARY, TEXT]).await.unwrap(), "{}");
}

#[tokio::test]
async fn parameters_take_postgresqls_other_spellings() {
    let (_server, mut client) = admin().await;
    client.query("SET TimeZone = 'Europe/Oslo'").replies().await;
    for (pg_type, sent, shown) in [
        (Type::BOOL, " YES ", "t"),
        (Type::BOOL, "of", "f"),
        (Type::BOOL, "0", "f"),
        (Type::INT4, " +7 ", "7"),
        (Type::FLOAT8, "inf", "Infinity"),
        (Type::NUMERIC, "1.5E+3", "1500"),
        (Type::BYTEA, r"a\000\\", r"\x61005c"),
        (Type::DATE, "2024-01-31 +01", "2024-01-31"),
        (Type::TIMESTAMP, "2024-01-31T04:05:06+09", "2024-01-31 04:05:06"),
        (Type::TIMESTAMPTZ, "2024-07-01 12:00", "2024-07-01 12:00:00+02"),
        (Type::TIMESTAMPTZ, "2024-01-31T04:05:06.5-03:30", "2024-01-31 08:35:06.5+01"),
        (Type::TIMESTAMPTZ, "2024-01-31 00:00:00 Asia/Tokyo", "2024-01-30 16:00:00+01"),
        (Type::NUMERIC_ARRAY, "{ 1 , \"0.25\", null }", "{1.00,0.25,NULL}"),
        (Type::NAME, "orders", "orders"),
        (Type::UNKNOWN, "anything", "anything"),
    ] {
        assert_eq!(echo(&mut client, &pg_type, sent.as_bytes(), [TEXT, TEXT]).await.expect(sent), shown);
    }
}

#[tokio::test]
async fn a_bad_parameter_has_the_sqlstate_of_its_fault() {
    let (_server, mut client) = admin().await;
    let cases: &[(Type, i16, &[u8], &str)] = &[
        (Type::BOOL, TEXT, b"o", "22P02"),
        (Type::INT4, TEXT, b"1.5", "22P02"),
        (Type::INT2, TEXT, b"32768", "22003"),
        (Type::FLOAT4, TEXT, b"1e39", "22003"),
        (Type::NUMERIC, TEXT, b"1e38", "22003"),
        (Type::TEXT, TEXT, b"\xff", "22021"),
        (Type::BYTEA, TEXT, br"\x1", "22P02"),
        (Type::DATE, TEXT, b"soon", "22007"),
        (Type::DATE, TEXT, b"2023-02-29", "22008"),
        (Type::TIMESTAMP, TEXT, b"infinity", "22008"),
        (Type::INT4_ARRAY, TEXT, b"{1,}", "22P02"),
        (Type::INT4_ARRAY, TEXT, b"{{1}}", "0A000"),
        (Type::INT4, BINARY, b"\0\0\0", "22P03"),
        (Type::NUMERIC, BINARY, b"\0\x01\0\0\0\0\0\0\xff\xff", "22P03"),
        (Type::INT4_ARRAY, BINARY, b"\0\0\0\x01\0\0\0\0\0\0\0\x17\x7f\xff\xff\xff\0\0\0\x01", "22P03"),
        (Type::POINT, TEXT, b"(1,2)", "0A000"),
    ];
    for (pg_type, format, sent, sqlstate) in cases {
        assert_eq!(echo(&mut client, pg_type, sent, [*format, TEXT]).await, Err(sqlstate.to_string()), "{sent:?}");
    }
}

#[tokio::test]
async fn an_undeclared_parameter_is_read_as_the_type_of_its_column() {
    let (server, mut client) = admin().await;
    let columns = "a TINYINT, b DECIMAL(5, 2), c TIMESTAMP, d ARRAY<STRING>, e STRUCT<x: INT>, f MAP<STRING, INT>";
    run(&server.admin().await, &format!("CREATE TABLE t ({columns})")).await;
    client.parse("s", "INSERT INTO t VALUES ($1, $2, $3, $4, $5, $6)", &[]).describe(b'S', "s").sync();
    assert_eq!(client.transcript().await, "Parsed, Parameters 21 1700 1184 1009 114 114, NoData, Ready I");

    let mut sent = ["7", "1.5", "2024-01-01 01:00:00+01", "{p,q}", r#"{"x": 1}"#, r#"{"k": 2}"#];
    assert_eq!(client.bind("", "s", &sent).execute("", 0).sync().transcript().await, "Bound, INSERT 0 1, Ready I");
    let stored = client.query("SELECT * FROM t").replies().await[1].line();
    assert_eq!(stored, r#"Row 7 1.50 2024-01-01 00:00:00+00 {p,q} {"x":1} {"k":2}"#);
    sent[0] = "128";
    assert_eq!(client.bind("", "s", &sent).sync().transcript().await, "ERROR 22003, Ready I");

    // The value is not rounded to the column's scale before it is compared.
    client.parse("", "SELECT count(*) FROM t WHERE b = $1", &[]).bind("", "", &["1.501"]);
    assert_eq!(value(&mut client).await.unwrap(), "0");
}
