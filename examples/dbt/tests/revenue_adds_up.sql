select *
from (select sum(revenue) as total from {{ ref('daily_revenue') }}) as by_day
cross join (select sum(spent) as spent from {{ ref('customers') }}) as by_customer
where total <> spent
