-- Who sees what. To run this yourself, give --var eva_password=... --var sam_password=...

-- A row filter: analysts see the customers of their own region.
CREATE FUNCTION shop.sales.own_region(region STRING) RETURNS BOOLEAN
RETURN is_account_group_member('admins')
  OR is_account_group_member('support')
  OR (region = 'EU' AND is_account_group_member('eu_analysts'));

ALTER TABLE shop.sales.customers SET ROW FILTER shop.sales.own_region ON (region);

-- A column mask: only those who write to customers see their addresses.
CREATE FUNCTION shop.sales.hide_email(email STRING) RETURNS STRING
RETURN CASE
  WHEN is_account_group_member('admins') OR is_account_group_member('support') THEN email
  ELSE concat('***', substring(email, position('@' IN email)))
END;

ALTER TABLE shop.sales.customers ALTER COLUMN email SET MASK shop.sales.hide_email;

-- A dynamic view: support sees each order, but not what it was worth.
CREATE VIEW shop.sales.order_details AS
SELECT
  o.id,
  o.ordered,
  o.status,
  c.name AS customer,
  c.region,
  p.name AS product,
  CASE
    WHEN is_account_group_member('admins') OR is_account_group_member('eu_analysts') THEN o.quantity * p.price
  END AS amount
FROM shop.sales.orders AS o
JOIN shop.sales.customers AS c ON c.id = o.customer_id
JOIN shop.sales.products AS p ON p.id = o.product_id;

CREATE USER eva PASSWORD '${eva_password}';
CREATE GROUP eu_analysts WITH USER eva;
GRANT USE CATALOG ON CATALOG shop TO eu_analysts;
GRANT USE SCHEMA, SELECT ON SCHEMA shop.sales TO eu_analysts;

CREATE USER sam PASSWORD '${sam_password}';
CREATE GROUP support WITH USER sam;
GRANT USE CATALOG ON CATALOG shop TO support;
GRANT USE SCHEMA ON SCHEMA shop.sales TO support;
GRANT SELECT ON TABLE shop.sales.customers TO support;
GRANT SELECT ON VIEW shop.sales.order_details TO support;
