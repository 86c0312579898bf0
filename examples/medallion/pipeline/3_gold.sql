-- Gold: what the dashboards read.

CREATE OR REFRESH MATERIALIZED VIEW daily_sales
AS SELECT day, count(*) AS orders, sum(amount) AS revenue FROM orders GROUP BY day;

CREATE OR REFRESH MATERIALIZED VIEW sales_by_region
AS SELECT c.region, sum(o.amount) AS revenue FROM orders o JOIN customers c ON c.id = o.customer_id GROUP BY c.region;
