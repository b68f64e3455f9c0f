-- Monitoring: the machines that are running in each region, and their memory, without a scan.
-- Run: resettable-sql -f sql/active_resources.sql [--engine sqlite]

CREATE TABLE machines (id BIGINT PRIMARY KEY, region TEXT, state TEXT, gigabytes INTEGER);

-- A small capacity, so that these 10,000 machines are sampled.
CREATE MATERIALIZED VIEW active AS
  SELECT region,
         robust_card_sketch(id, 'capacity=4096') AS running,
         robust_sum_sketch(id, gigabytes, 'capacity=4096') AS memory
  FROM machines WHERE state = 'running' GROUP BY region;

CREATE TABLE digits (d INTEGER);
INSERT INTO digits VALUES (0), (1), (2), (3), (4), (5), (6), (7), (8), (9);
INSERT INTO machines
  SELECT 1000 * a.d + 100 * b.d + 10 * c.d + e.d,
         CASE WHEN b.d = 0 THEN 'west' ELSE 'east' END, 'running', 4 * (1 + c.d)
  FROM digits a, digits b, digits c, digits e;

-- East, with 9,000 machines, shows an estimate and its interval. West, with 1,000, is exact.
SELECT region, running, memory FROM active ORDER BY region;

-- Machines stop, shrink and are retired. The view follows.
UPDATE machines SET state = 'stopped' WHERE id % 10 = 0;
UPDATE machines SET gigabytes = 16 WHERE gigabytes > 16;
DELETE FROM machines WHERE id < 2000;

-- East has 6,480 left, with 88,128 gigabytes. West has 720, with 9,792.
SELECT region, running, memory FROM active ORDER BY region;
