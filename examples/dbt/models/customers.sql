{{ config(materialized='table') }}

select c.id, c.name, c.tier, count(o.id) as orders, coalesce(sum(o.amount), 0) as spent
from {{ ref('raw_customers') }} as c
left join {{ ref('paid_orders') }} as o on o.customer_id = c.id
group by c.id, c.name, c.tier
