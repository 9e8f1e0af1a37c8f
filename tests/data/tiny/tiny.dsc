belief network "tiny"
/* The rows come in no order. */
properties { type note = string, "skipped"; }
node a {
  name : "the first"; position : (10, 20);
  type : discrete [ 2 ] = { "a0", "a1" };
}
node b { type discrete[3] { "b0", "b1", "b2" }; } // a comment
node c { type : discrete [ 2 ] = { "c0", "c1" }; }
probability ( a ) { 0.4, 0.6; }
probability ( b ) { 0.2, 0.3,
  0.5; }
probability ( c | a, b ) {
  (1, 0) : 0.3, 0.7;
  (0, 0) : 0.1, 0.9;
  (0, 1) 0.2, 0.8;
  (0, 2) : 0.95, 0.05;
  (1, 1) : 0.25, 0.75;
  default : 0.6, 0.4;
}
