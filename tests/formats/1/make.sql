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
