CREATE SCHEMA "Shadow";
CREATE TYPE mood AS ENUM ('sad', 'it''s ok', 'Glad');
CREATE TYPE pair AS (x int, "Y y" text, zs int[]);
CREATE TYPE spot AS (spare int, north int, east text);
CREATE SEQUENCE counter;
CREATE DOMAIN small AS int CHECK (VALUE > -100000);
CREATE DOMAIN word AS varchar(30);
CREATE DOMAIN ints AS int[];
CREATE TABLE t (
    id int PRIMARY KEY, i int, "order" smallint, big bigint, n numeric(8, 2), f float8, r real, b boolean,
    s text, "Mixed ""Case""" varchar(10), c char(4), d date, ts timestamp, tz timestamptz, span interval,
    a int[], words text[], j jsonb, js json, p pair, ps pair[], m mood, dom small, bits bit(4), bytes bytea, value int
);
INSERT INTO t VALUES
    (1, 2, 3, 5000000000, 1.25, 0.5, 0.1, true, 'abc', 'a%c', 'ab', '2020-02-29', '2020-03-08 02:30', '2021-11-07 05:30Z',
     '1 day 02:00', '{1,2,3}', '{a,b}', '{"a": [1, 2], "b": "x"}', '{"a":  1}', '(1,one,"{4,5}")', '{"(2,two,{6})"}',
     'sad', 4, '1010', 'abc', 7),
    (2, -3, -1, -7, -0.5, -2.25, 2.5, false, ' It''s\ ', 'B', 'b  ', '1999-12-31', '1999-12-31 23:59:59.5', '2000-01-01Z',
     '-1 mon', '{-3,NULL}', '{"x y",NULL}', '[1, {"a": null}]', 'null', '(,two,)', '{}', 'Glad', -2, '0001', '\x00ff', -8);
INSERT INTO t (id) VALUES (3);
CREATE TABLE u (id bigint, i int, k text, gone int, old int);
INSERT INTO u VALUES (1, 2, 'abc', 0, 1), (1, 5, 'b', 0, 2), (4, NULL, NULL, 0, 3), (2, -3, 'b', 0, 4);
ALTER TABLE u DROP gone;
CREATE TABLE w (id numeric, k varchar(5), z real);
INSERT INTO w VALUES (1.0, 'b', 0.1), (5, 'abc', 2);
CREATE TABLE "Shadow".u (id int, k text);
INSERT INTO "Shadow".u VALUES (2, 'shadow');
CREATE TABLE heir () INHERITS (w);
INSERT INTO heir VALUES (6, 'heir', 3);
CREATE VIEW plain AS SELECT id, k FROM u;

CREATE FUNCTION plus(a int, b int DEFAULT 10) RETURNS int IMMUTABLE RETURN a + b;
CREATE FUNCTION total(VARIADIC a int[]) RETURNS int IMMUTABLE RETURN a[1] + cardinality(a);
CREATE FUNCTION "select"(numeric) RETURNS text IMMUTABLE RETURN 'numeric';
CREATE FUNCTION "select"(text) RETURNS text IMMUTABLE RETURN 'text';
CREATE FUNCTION same(anyelement) RETURNS anyelement IMMUTABLE LANGUAGE sql AS 'SELECT $1';
CREATE FUNCTION halves(n int, OUT low int, OUT high int) IMMUTABLE LANGUAGE sql AS 'SELECT n / 2, n - n / 2';
CREATE FUNCTION hidden(a int) RETURNS int BEGIN ATOMIC SELECT a FROM (SELECT 1) hidden; END;
CREATE FUNCTION pairs() RETURNS SETOF pair LANGUAGE sql AS 'SELECT p FROM public.t';
CREATE FUNCTION public.upper(text) RETURNS text IMMUTABLE RETURN 'public';
CREATE FUNCTION "Shadow".lower(text) RETURNS text IMMUTABLE RETURN 'shadow';
CREATE FUNCTION "Shadow".plus(int, int) RETURNS int IMMUTABLE RETURN 0;
CREATE FUNCTION "Shadow".max(int) RETURNS int IMMUTABLE RETURN 0;
CREATE FUNCTION "Shadow".rank() RETURNS int IMMUTABLE RETURN 0;
CREATE FUNCTION "Shadow".same(int) RETURNS int IMMUTABLE RETURN 0;
CREATE FUNCTION "Shadow".array_length(int[], int) RETURNS int IMMUTABLE RETURN -1;
CREATE TYPE "Shadow".mood AS ENUM ('other');
CREATE DOMAIN "Shadow".bytea AS int;
