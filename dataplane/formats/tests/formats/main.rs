mod corpus;
mod damage;
mod model;
mod peers;
mod round_trip;
mod streams;
