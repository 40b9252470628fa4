-- Columns that change come before long text, so that SQLite finds them sooner.
CREATE TABLE warehouse (
  w_id INTEGER PRIMARY KEY, w_tax INT, w_ytd INT, w_name TEXT,
  w_street_1 TEXT, w_street_2 TEXT, w_city TEXT, w_state TEXT, w_zip TEXT
);
CREATE TABLE district (
  d_w_id INT, d_id INT, d_tax INT, d_ytd INT, d_next_o_id INT, d_name TEXT,
  d_street_1 TEXT, d_street_2 TEXT, d_city TEXT, d_state TEXT, d_zip TEXT,
  PRIMARY KEY (d_w_id, d_id)
) WITHOUT ROWID;
-- Wide rows would crowd the inner pages of a table without rowids, so customer and stock have their
-- composite keys packed into the rowid.
CREATE TABLE customer (
  c_key INTEGER PRIMARY KEY, c_w_id INT, c_d_id INT, c_id INT, c_discount INT, c_balance INT,
  c_ytd_payment INT, c_payment_cnt INT, c_delivery_cnt INT, c_since INT, c_credit_lim INT,
  c_credit TEXT, c_last TEXT, c_first TEXT, c_middle TEXT, c_phone TEXT,
  c_street_1 TEXT, c_street_2 TEXT, c_city TEXT, c_state TEXT, c_zip TEXT, c_data TEXT
);
CREATE INDEX customer_by_name ON customer (c_w_id, c_d_id, c_last, c_first);
CREATE TABLE history (
  h_c_id INT, h_c_d_id INT, h_c_w_id INT, h_d_id INT, h_w_id INT, h_date INT, h_amount INT,
  h_data TEXT
);
CREATE TABLE new_order (
  no_w_id INT, no_d_id INT, no_o_id INT,
  PRIMARY KEY (no_w_id, no_d_id, no_o_id)
) WITHOUT ROWID;
CREATE TABLE orders (
  o_w_id INT, o_d_id INT, o_id INT, o_c_id INT, o_entry_d INT, o_carrier_id INT, o_ol_cnt INT,
  o_all_local INT,
  PRIMARY KEY (o_w_id, o_d_id, o_id)
) WITHOUT ROWID;
CREATE INDEX orders_by_customer ON orders (o_w_id, o_d_id, o_c_id, o_id);
CREATE TABLE order_line (
  ol_w_id INT, ol_d_id INT, ol_o_id INT, ol_number INT, ol_i_id INT, ol_supply_w_id INT,
  ol_delivery_d INT, ol_quantity INT, ol_amount INT, ol_dist_info TEXT,
  PRIMARY KEY (ol_w_id, ol_d_id, ol_o_id, ol_number)
) WITHOUT ROWID;
CREATE TABLE item (i_id INTEGER PRIMARY KEY, i_im_id INT, i_price INT, i_name TEXT, i_data TEXT);
CREATE TABLE stock (
  s_key INTEGER PRIMARY KEY, s_quantity INT, s_ytd INT, s_order_cnt INT, s_remote_cnt INT,
  s_data TEXT, s_dist_01 TEXT, s_dist_02 TEXT, s_dist_03 TEXT, s_dist_04 TEXT, s_dist_05 TEXT,
  s_dist_06 TEXT, s_dist_07 TEXT, s_dist_08 TEXT, s_dist_09 TEXT, s_dist_10 TEXT
);
