-- The process that wrote the record.
ALTER TABLE records ADD COLUMN endpoint BIGINT;

CREATE INDEX records_by_time ON records (recorded_at);
