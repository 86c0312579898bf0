INSERT INTO events VALUES (:client_id);
