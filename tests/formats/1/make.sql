-- Made `data`, with `tarn sql --data-dir /var/lib/tarn -f make.sql`. A later format gets a folder of its own.
CREATE SCHEMA shop;
USE shop;
CREATE TABLE people (id BIGINT GENERATED ALWAYS AS IDENTITY, region STRING, email STRING)
  TBLPROPERTIES (delta.enableDeletionVectors = true, delta.enableChangeDataFeed = true);
INSERT INTO people (region, email) VALUES ('EU', 'a@example.com'), ('US', 'b@example.com'), ('EU', 'c@example.com');
DELETE FROM people WHERE email LIKE 'c%';
CREATE TABLE twin SHALLOW CLONE people;
ANALYZE TABLE people COMPUTE STATISTICS;

CREATE USER ana;
CREATE GROUP analysts WITH USER ana;
CREATE FUNCTION in_eu(region STRING) RETURN region = 'EU' OR is_account_group_member('admins');
CREATE FUNCTION hidden(text STRING) RETURN '***';
ALTER TABLE people SET ROW FILTER in_eu ON (region);
ALTER TABLE people ALTER COLUMN email SET TAGS ('pii' = 'email');
CREATE POLICY hide_pii ON SCHEMA shop COLUMN MASK hidden TO analysts FOR TABLES
  MATCH COLUMNS has_tag('pii') AS secret ON COLUMN secret;
CREATE VIEW regions AS SELECT region, count(*) AS n FROM people GROUP BY region;
GRANT USE CATALOG ON CATALOG main TO analysts;
GRANT USE SCHEMA, SELECT ON SCHEMA shop TO analysts;
DENY SELECT ON TABLE twin TO ana;

CREATE SECRET SCOPE keys;
CREATE SECRET keys.cipher VALUE 'sixteen byte key';
CREATE TABLE sealed AS SELECT aes_encrypt('opened', secret('keys', 'cipher')) AS text;

CREATE VOLUME inbox;
INSERT OVERWRITE DIRECTORY '/Volumes/main/shop/inbox/1' USING JSON SELECT * FROM VALUES (1, 5, 'new'), (1, 1, 'old') AS v(id, seq, tier);
CREATE TABLE copied (id INT, seq INT, tier STRING);
COPY INTO copied FROM '/Volumes/main/shop/inbox' FILEFORMAT = JSON;
CREATE STREAMING TABLE events AS SELECT * FROM STREAM read_files('/Volumes/main/shop/inbox');
CREATE STREAMING TABLE tiers FLOW AUTO CDC FROM STREAM(events) KEYS (id) SEQUENCE BY seq COLUMNS id, tier STORED AS SCD TYPE 2;
CREATE MATERIALIZED VIEW counts AS SELECT id, count(*) AS n FROM events GROUP BY id;

CREATE VOLUME code;
INSERT OVERWRITE DIRECTORY '/Volumes/main/shop/code' USING CSV SELECT 'CREATE STREAMING TABLE piped AS SELECT seq FROM STREAM(events)';
DECLARE file STRING;
SET VARIABLE file = (SELECT path FROM (LIST '/Volumes/main/shop/code'));
EXECUTE IMMEDIATE 'CREATE PIPELINE p FROM ''' || file || '''';
REFRESH PIPELINE p;

CREATE TABLE ticks AS SELECT 1 AS k, timestamp_seconds(100) AS at;
CREATE STREAMING TABLE windows SCHEDULE CRON '0 0 0 1 1 ? 2090' AS
  SELECT unix_seconds(window.end) AS ends, k, count(*) AS n
  FROM STREAM(ticks) WATERMARK at DELAY OF INTERVAL 1 MINUTE GROUP BY window(at, '1 minute'), k;
CREATE STREAMING TABLE firsts AS SELECT DISTINCT ON (k) * FROM STREAM(ticks);
CREATE STREAMING TABLE pairs AS SELECT a.at, b.at AS other FROM STREAM(ticks) a JOIN STREAM(ticks) b USING (k);
CREATE CONNECTION broker TYPE kafka OPTIONS (bootstrapServers '127.0.0.1:9092');
CREATE JOB nightly PARAMETERS (day = 'monday') TASK a AS 'SELECT :day' TASK b AFTER a RETRIES 1 AS PIPELINE p;
RUN JOB nightly;
ALTER SCHEMA shop ENABLE PREDICTIVE OPTIMIZATION;
CREATE SHARE offer;
ALTER SHARE offer ADD TABLE ticks;
