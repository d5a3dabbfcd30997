mod arrays;
mod corpus;
mod damage;
mod logs;
mod model;
mod peers;
mod round_trip;
mod streams;
