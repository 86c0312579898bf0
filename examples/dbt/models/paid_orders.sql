{{ config(materialized='view') }}

select id, customer_id, ordered_on, amount
from {{ ref('raw_orders') }}
where paid
