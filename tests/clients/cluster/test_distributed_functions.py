"""Functions of every family run on workers, with the session's settings, and answer or fail as they do alone."""

import pytest

from logins import observe
from workers import Plan, alone, three_workers

TABLE = """
CREATE TABLE t PARTITIONED BY (part) AS
SELECT id, CAST(id % 6 AS INT) AS part, n, n % 2 = 0 AS flag, n / 16 AS x, CAST(id * 1.25 AS DECIMAL(10, 2)) AS price,
       elt(n % 4 + 1, 'Ash tree', 'élm-12', ' birch,fir ', NULL) AS s, string(n) AS digits, binary('b' || id) AS bytes,
       date_add(DATE '2026-03-01', CAST(id AS INT)) AS day, moment, CAST(moment AS TIMESTAMP_NTZ) AS wall,
       array(n, 3, 1) AS numbers, array(float(n), 2F) AS vector, map('a', n, 'b', 2) AS pairs,
       named_struct('a', n, 'b', 'x') AS record, doc, parse_json(doc) AS v, '<r><a>' || n || '</a></r>' AS xml
FROM (SELECT id, CAST(id % 9 + 1 AS INT) AS n, timestamp_seconds(1774700000 + id * 7000) AS moment,
             '{"a": ' || id || ', "b": [1, null], "c": {"d": "e"}}' AS doc
      FROM range(48))"""

# Each entry is a list of expressions over the table's columns, parted by semicolons.
DATABRICKS = {
    "operators": """n + id; n - price; price * x; price / n; id DIV n; id % n; -price; n & 3; n | 8; n ^ 5; ~n;
        s || digits; n <=> id; flag AND n > 2; s IS NULL; n IN (1, 2, 3); n BETWEEN part AND 5;
        record = named_struct('a', 1, 'b', 'x'); numbers < array(5); numbers[0]; pairs['a']; record.a; doc:c.d;
        v:b[0]::INT""",
    "conditions": """assert_true(n > 0); coalesce(s, digits); equal_null(s, 'élm-12'); greatest(n, part);
        least(x, price); if(flag, s, digits); isnull(s); nullif(n, 2); nullifzero(part); nvl2(s, n, id); zeroifnull(n);
        CASE WHEN part > 0 THEN n DIV part WHEN n < 0 THEN raise_error(s) END; decode(n, 1, 'one', 'more')""",
    "numbers": """abs(-n); acos(x); atan2(x, n); bround(price, 1); cbrt(x); ceil(price); cos(x); exp(x); factorial(n);
        floor(x, 1); hypot(x, n); isnan(x); ln(x); log(2, n); nanvl(x, 0); pmod(-id, n); pow(x, n); rint(x);
        round(price, 1); sign(x); sqrt(x); try_add(n, 2147483645); try_divide(n, part); try_mod(n, part);
        width_bucket(x, 0, 1, n)""",
    "bits": """bit_count(id); bit_get(id, 1); bitmap_bit_position(id); bitmap_bucket_number(id); shiftleft(id, n);
        shiftrightunsigned(-id, n)""",
    "strings": """ascii(s); btrim(s); chr(n + 64); concat_ws('-', s, digits); contains(s, 'e'); find_in_set('fir ', s);
        format_string('%s=%05d', s, n); initcap(s); instr(s, 'r'); left(s, n); length(s); levenshtein(s, digits);
        lower(s); lpad(s, n, '*'); luhn_check(digits); mask(s); overlay(s PLACING digits FROM 2); repeat(s, 2);
        replace(s, 'r', 'R'); reverse(s); sentences(s); soundex(s); split_part(s, ',', 1); substring(s, 2, n);
        substring_index(s, ' ', 1); translate(s, 'ae', 'AE'); trim(LEADING ' b' FROM s); upper(s)""",
    "patterns": """s LIKE '%r_e%'; s ILIKE 'a%'; s LIKE '%' || digits; s LIKE ANY ('A%', '%2'); s RLIKE '[0-9]+';
        regexp_count(s, 'r'); regexp_extract(s, '([a-z]+)'); regexp_extract_all(s, '(r.)'); regexp_instr(s, digits);
        regexp_replace(s, '[aeiou]', digits); regexp_substr(s, 'i.'); split(s, '[ ,]')""",
    "conversions": """CAST(digits AS TINYINT); CAST(x AS DECIMAL(5, 2)); CAST(price AS STRING);
        CAST(numbers AS ARRAY<STRING>); CAST(record AS STRING); try_cast(s AS INT); base64(bytes); bin(id);
        conv(digits, 10, 2); decode(bytes, 'UTF-8'); encode(s, 'UTF-16'); format_number(price, 1); hex(s);
        is_valid_utf8(bytes); to_binary(digits, 'utf-8'); to_char(price, '999.99'); to_number(digits, '9');
        try_to_number(s, '9'); unhex(digits)""",
    "dates": """add_months(day, n); date_add(day, n); date_from_unix_date(n); datediff(day, DATE '2026-01-01');
        dayname(day); dayofweek(day); last_day(day); make_date(2026, n, n); months_between(day, DATE '2025-01-31');
        next_day(day, 'MO'); trunc(day, 'MM'); unix_date(day); weekofyear(day); extract(YEAR FROM day);
        day - DATE '2026-01-01'""",
    "intervals": """make_dt_interval(n, part); string(make_ym_interval(n, part)); string(make_interval(0, n, 0, part));
        INTERVAL 90 MINUTES * n; day + make_ym_interval(0, n); string(moment - TIMESTAMP '2026-01-01')""",
    "arrays": """array_append(numbers, n); array_compact(array(s)); array_contains(numbers, part);
        array_distinct(numbers); array_except(numbers, array(3)); array_insert(numbers, 1, n); array_join(numbers, '-');
        array_max(numbers); array_position(numbers, 3); array_repeat(s, 2); array_union(numbers, array(part));
        arrays_zip(numbers, vector); element_at(numbers, -1); flatten(array(numbers, numbers)); get(numbers, n);
        sequence(1, n); size(numbers); slice(numbers, 1, 2); sort_array(numbers); vector_norm(vector);
        vector_cosine_similarity(vector, array(1F, 1F))""",
    "lambdas": """transform(numbers, e -> e + id); transform(numbers, (e, i) -> e * i); filter(numbers, e -> e > part);
        exists(numbers, e -> e = part); forall(numbers, e -> e < 5); zip_with(numbers, vector, (a, b) -> a + b);
        aggregate(numbers, 0, (total, e) -> total + e, total -> total * n); array_sort(numbers, (a, b) -> b - a);
        transform(numbers, a -> filter(numbers, b -> b < a + part)); map_filter(pairs, (key, value) -> value > part);
        transform_keys(pairs, (key, value) -> key || n); transform_values(pairs, (key, value) -> value + id);
        map_zip_with(pairs, pairs, (key, a, b) -> a * b)""",
    "maps and structs": """map(digits, id); map_concat(pairs, map('c', n)); map_contains_key(pairs, s);
        map_entries(pairs); map_from_arrays(array(digits), array(n)); map_keys(pairs); map_values(pairs);
        str_to_map('k:' || digits); struct(n, s); named_struct('inner', record)""",
    "documents": """from_json(doc, 'a INT, b ARRAY<INT>'); from_json(s, 'a INT', map('mode', 'PERMISSIVE'));
        to_json(record); get_json_object(doc, '$.c.d'); json_array_length(to_json(numbers)); json_object_keys(doc);
        to_csv(record); from_csv(digits || '|x', 'a INT, b STRING', map('sep', '|')); from_xml(xml, 'a INT');
        to_xml(record); xpath(xml, 'r/a/text()'); xpath_int(xml, 'r/a')""",
    "variants": """parse_json(doc); try_parse_json(s); variant_get(v, '$.a', 'int'); try_variant_get(v, '$.c', 'int');
        is_variant_null(v:b[1]); schema_of_variant(v); to_variant_object(record); variant_delete(v, '$.a');
        CAST(n AS VARIANT)""",
    "hashes and ciphers": """crc32(bytes); hash(n, s, numbers); md5(bytes); sha1(s); sha2(s, 256); xxhash64(record);
        hmac(bytes, bytes); aes_encrypt(bytes, '0123456789abcdef', 'ECB'); url_encode(s); url_decode(s);
        aes_decrypt(aes_encrypt(bytes, '0123456789abcdef'), '0123456789abcdef');
        parse_url('https://example.com/?q=' || n, 'QUERY', 'q')""",
    "random values": "floor(rand()) + n; length(uuid()) + n; length(randstr(5)) + n; sort_array(shuffle(numbers))",
    "the session": """current_user() || n; current_catalog() || n; current_schema() || n; current_timezone() || n;
        is_member('admins') AND flag; version() || n; spark_partition_id() + n; typeof(price) || n; twice(n)""",
}
POSTGRES = {
    "operators": """id / n; price / n; n ^ 2; n # 3; s || n; s ~ 'r+'; s !~* 'ASH'; s SIMILAR TO '%(tree|12)';
        numbers[1]; numbers[2:3]; part = ANY (numbers); numbers @> ARRAY[part]; numbers || n; day + n;
        day - DATE '2026-01-01'""",
    "casts": "x::int; price::int2; digits::numeric; flag::int; flag::text; numbers::text; x::text; s::varchar(3)",
    "numbers": "gcd(id, n); lcm(id, n); div(price, n); log(n); round(price, 1); to_char(price, 'FM990.00')",
    "text": """concat(s, n); format('%s %I %L', n, digits, s); left(s, -1); quote_literal(s); regexp_match(s, '(r)(.)');
        regexp_replace(s, 'r', 'R', 'g'); regexp_split_to_array(s, ','); string_to_array(s, ' ');
        substring(s FROM 'r.'); encode(sha256(bytes), 'hex'); get_byte(bytes, 1); to_hex(id); num_nulls(s, n)""",
    "arrays": """array_cat(numbers, numbers); array_length(numbers, 1); array_positions(numbers, 3);
        array_replace(numbers, 3, n); array_to_string(numbers, ','); cardinality(numbers)""",
    "json": """doc::jsonb -> 'c' ->> 'd'; doc::jsonb #> '{b,0}'; doc::jsonb @> '{"a": 1}'; jsonb_build_object('n', n);
        jsonb_set(doc::jsonb, '{a}', to_jsonb(n)); jsonb_strip_nulls(doc::jsonb); jsonb_typeof(doc::jsonb -> 'b');
        array_to_json(numbers)""",
}
# The table's times span the start of summer time in Oslo.
ZONED = {
    "databricks": """string(moment); date(moment); timestamp(day); timestamp(wall); CAST(moment AS TIMESTAMP_NTZ);
        hour(moment); date_format(moment, 'yyyy-MM-dd HH:mm XXX'); date_trunc('DAY', moment); from_unixtime(id);
        moment + INTERVAL 1 DAY; make_timestamp(2026, 3, 29, n, 0, 0);
        to_timestamp('2026-03-29 0' || n, 'yyyy-MM-dd HH'); unix_timestamp(day); timestampadd(MONTH, n, moment);
        timestampdiff(DAY, day, moment); from_utc_timestamp(moment, 'Asia/Tokyo'); convert_timezone('Asia/Tokyo', wall);
        to_json(struct(moment)); to_csv(struct(moment)); moment > day;
        from_json('{"t": "2026-03-29 0' || n || ':00:00"}', 't TIMESTAMP'); transform(numbers, e -> hour(moment) + e);
        sequence(moment, moment + INTERVAL 2 DAYS)""",
    "postgres": """moment::text; moment::date; wall::timestamptz; extract(hour FROM moment); date_trunc('day', moment);
        to_char(moment, 'YYYY-MM-DD HH24:MI'); moment AT TIME ZONE 'Asia/Tokyo'; age(moment, day::timestamptz)::text;
        date_bin('6 hours', moment, TIMESTAMPTZ '2026-01-01'); make_timestamptz(2026, 3, 29, n, 0, 0); to_jsonb(moment);
        justify_hours(n * INTERVAL '7 hours')::text""",
}
AGGREGATES = {
    "databricks": """any(flag); every(flag); approx_count_distinct(s); approx_percentile(n, 0.5); approx_top_k(n, 2);
        avg(price); avg(x); bit_and(n); bit_xor(id); bitmap_count(bitmap_construct_agg(id));
        sort_array(collect_list(s)); collect_set(n); corr(x, id); count(s, n); count(DISTINCT n); count_if(flag);
        covar_samp(x, id); first(id % 5); kurtosis(x); max(s); max(record); min(moment); max_by(s, id);
        min_by(id, price, 2); median(price); mode(n); percentile(n, array(0.25, 0.5));
        percentile_disc(0.5) WITHIN GROUP (ORDER BY id DESC); regr_slope(x, id); schema_of_variant_agg(v);
        skewness(exp(n)); stddev(x); var_pop(id); sum(price); sum(DISTINCT n); sum(id) FILTER (WHERE flag);
        sum(make_dt_interval(n)); try_avg(id); try_sum(id); vector_sum(vector)""",
    "postgres": """avg(n); bool_or(flag); jsonb_object_agg(id::text, n); sum(id); stddev(n)""",
}
ORDERED_AGGREGATES = {
    "databricks": "listagg(s, ',') WITHIN GROUP (ORDER BY id)",
    "postgres": "array_agg(s ORDER BY id); jsonb_agg(n ORDER BY id DESC); string_agg(s, ',' ORDER BY id)",
}
WINDOWS = """row_number() OVER w; rank() OVER w; dense_rank() OVER w; percent_rank() OVER w; cume_dist() OVER w;
    ntile(3) OVER w; lag(s, 2, 'none') OVER w; lead(s) IGNORE NULLS OVER w; nth_value(id, 2) OVER w;
    first(s, true) OVER w; last(id) OVER w; sum(price) OVER w; collect_list(id) OVER w; count(*) OVER (PARTITION BY n);
    avg(x) OVER (PARTITION BY n ORDER BY id ROWS BETWEEN 1 PRECEDING AND 1 FOLLOWING);
    max(id) OVER (PARTITION BY n ORDER BY moment RANGE BETWEEN INTERVAL 1 DAY PRECEDING AND CURRENT ROW)"""
# Each with the step that does its work.
RESHAPING = {
    "SELECT id, explode(numbers) FROM t": "Unnest",
    "SELECT id, posexplode_outer(pairs) FROM t": "Unnest",
    "SELECT id, inline(array(record)) FROM t": "Unnest",
    "SELECT id, stack(2, n, part) FROM t": "Unnest",
    "SELECT id, e.key FROM t, LATERAL variant_explode(v) e": "Unnest",
    "SELECT id, a, c FROM t LATERAL VIEW json_tuple(doc, 'a', 'c') j AS a, c": "Scan",
    "SELECT window.start, count(*) FROM t GROUP BY window(moment, '1 day', '12 hours')": "Aggregate",
    "SELECT n, session_window.end, count(*) FROM t GROUP BY n, session_window(moment, '20 hours')": "Aggregate",
    "SELECT flag, part, grouping_id(), sum(id) FROM t GROUP BY CUBE (flag, part)": "Aggregate",
    "SELECT * FROM (SELECT n, flag, id FROM t) PIVOT (sum(id) FOR flag IN (true, false))": "Aggregate",
    "SELECT id, name, value FROM t UNPIVOT (value FOR name IN (n, part))": "Scan",
    "SELECT n FROM t EXCEPT ALL SELECT part FROM t": "Scan",
    "SELECT id FROM t TABLESAMPLE (50 PERCENT) REPEATABLE (1)": "Scan",
    "SELECT id FROM t WHERE x > (SELECT avg(x) FROM t)": "Scan",
}
ERRORS = {
    "n DIV part": "22012",
    "CAST(s AS INT)": "22P02",
    "CAST(id * 100 AS TINYINT)": "22003",
    "to_timestamp(s, 'yyyy')": "22007",
    "element_at(numbers, n)": "2202E",
    "transform(numbers, e -> e DIV part)": "22012",
    "raise_error('no ' || left(doc, 1))": "P0001",
    "repeat(digits, n * 100000000)": "54000",
}


@pytest.fixture(scope="module")
def cluster(binary, tmp_path_factory):
    with three_workers(binary, tmp_path_factory) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def shop(cluster):
    client = cluster.connect()
    client.run(TABLE, "CREATE FUNCTION twice(n INT) RETURN n * 2")
    return client


@pytest.fixture
def client(shop):
    yield shop
    shop.run("RESET dialect", "RESET TimeZone")


def listed(expressions):
    return [" ".join(expression.split()) for expression in expressions.split(";")]


def check_on_workers(cluster, client, template, expressions, steps):
    """The query with all the expressions in it gives the same rows, and every step of those kinds is in a stage."""

    def travels(expressions):
        return all(Plan(client, template.format(", ".join(expressions))).on_workers(steps))

    expressions = [f"{expression} AS c{place}" for place, expression in enumerate(listed(expressions))]
    query = template.format(", ".join(expressions))
    with alone(client):
        client.run(query)
    if not travels(expressions):
        stayed = [expression for expression in expressions if not travels([expression])]
        pytest.fail(f"These stay on the endpoint: {stayed}\n{Plan(client, query)}", pytrace=False)
    assert cluster.agreed(client, query)


def check_scalars(cluster, client, expressions):
    check_on_workers(cluster, client, "SELECT id, {} FROM t", expressions, r"^(Scan|Projection)\b")


@pytest.mark.parametrize("family", DATABRICKS)
def test_scalar_functions(cluster, client, family):
    check_scalars(cluster, client, DATABRICKS[family])


@pytest.mark.parametrize("family", POSTGRES)
def test_scalar_functions_of_the_postgres_dialect(cluster, client, family):
    client.run("SET dialect = postgres")
    check_scalars(cluster, client, POSTGRES[family])


@pytest.mark.parametrize("dialect", ZONED)
def test_each_statement_has_its_sessions_time_zone(cluster, client, dialect):
    client.run(f"SET dialect = {dialect}")
    for zone in ["Europe/Oslo", "America/St_Johns", "UTC"]:
        client.run(f"SET TimeZone = '{zone}'")
        check_scalars(cluster, client, ZONED[dialect])


def test_a_view_keeps_its_dialect_beside_another(cluster, client):
    client.run("SET dialect = postgres", "CREATE VIEW halves AS SELECT id, id / 2 AS half, concat(s, n) AS c FROM t")
    client.run("RESET dialect")
    query = "SELECT half, c, id / 2, concat(s, n) FROM halves JOIN t USING (id) WHERE id = 11"
    assert cluster.agreed(client, query) == [(5, "3", 5.5, None)]


def test_every_worker_has_the_same_now_and_its_own_random_values(cluster, client):
    query = """SELECT count(DISTINCT now), count(DISTINCT r), count(DISTINCT u)
               FROM (SELECT timestampadd(SECOND, n - n, current_timestamp()) AS now, rand() AS r, uuid() AS u FROM t)"""
    assert cluster.agreed(client, query) == [(1, 48, 48)]


@pytest.mark.parametrize("dialect", AGGREGATES)
def test_aggregates(cluster, client, dialect):
    client.run(f"SET dialect = {dialect}")
    check_on_workers(cluster, client, "SELECT {} FROM t GROUP BY id % 5", AGGREGATES[dialect], r"^(Scan|Aggregate)\b")


@pytest.mark.parametrize("dialect", ORDERED_AGGREGATES)
def test_an_ordered_aggregate_stays_above_a_distributed_scan(cluster, client, dialect):
    client.run(f"SET dialect = {dialect}")
    check_on_workers(cluster, client, "SELECT {} FROM t GROUP BY id % 5", ORDERED_AGGREGATES[dialect], r"^Scan\b")


def test_windows(cluster, client):
    template = "SELECT id, {} FROM t WINDOW w AS (PARTITION BY n ORDER BY id)"
    check_on_workers(cluster, client, template, WINDOWS, r"^(Scan|\w*Window\w*)\b")


def test_a_window_over_all_rows_sees_those_of_every_worker(cluster, client):
    query = "SELECT id, row_number() OVER (ORDER BY id), count(*) OVER () FROM t ORDER BY id"
    assert cluster.agreed(client, query) == [(id, id + 1, 48) for id in range(48)]


@pytest.mark.parametrize("query", RESHAPING)
def test_generators_and_groupings(cluster, client, query):
    assert cluster.agreed(client, query)
    plan = Plan(client, query)
    assert all(plan.on_workers(rf"^{RESHAPING[query]}")), plan


@pytest.mark.parametrize("expression", ERRORS)
@pytest.mark.parametrize(
    "template",
    ["SELECT {} FROM t WHERE id % 48 = 12", "SELECT count(*) FROM t WHERE id % 48 = 12 GROUP BY {}"],
    ids=["gathered", "shuffled"],
)
def test_an_error_on_a_worker_keeps_its_state_message_and_hint(cluster, client, template, expression):
    """Only one row fails, so there is one message that can be told."""
    query = template.format(expression)
    with alone(client):
        expected = observe(client, query)
    with cluster.distributing():
        assert observe(client, query) == expected
    assert expected["state"] == ERRORS[expression]
    cluster.await_idle()
