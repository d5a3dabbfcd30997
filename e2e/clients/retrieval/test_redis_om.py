"""Redis OM's models, in hashes and in JSON, with the queries that it writes for them."""

import datetime
import struct

import pytest
from redis_om import (
    Coordinates,
    EmbeddedJsonModel,
    Field,
    GeoFilter,
    HashModel,
    JsonModel,
    KNNExpression,
    Migrator,
    NotFoundError,
    VectorFieldOptions,
    get_redis_connection,
)

from setting import DIMENSIONS, URL, embed, indexed

DATABASE = get_redis_connection(url=URL)
VECTOR = VectorFieldOptions.flat(VectorFieldOptions.TYPE.FLOAT32, DIMENSIONS, VectorFieldOptions.DISTANCE_METRIC.COSINE)


class Customer(HashModel, index=True):
    email: str = Field(index=True)
    age: int = Field(index=True, sortable=True)
    joined: datetime.date = Field(index=True)
    bio: str = Field(index=True, full_text_search=True, default="")

    class Meta:
        database = DATABASE


class Address(EmbeddedJsonModel, index=True):
    city: str = Field(index=True)


class Shop(JsonModel, index=True):
    name: str = Field(index=True, sortable=True)
    is_open: bool = Field(index=True)
    goods: list[str] = Field(index=True)
    address: Address
    place: Coordinates = Field(index=True)
    rating: float | None = Field(index=True, default=None)
    vector: list[float] = Field(vector_options=VECTOR)
    distance: float | None = Field(index=False, default=None)

    class Meta:
        database = DATABASE


def customer(number, bio=""):
    joined = datetime.date(2020, 1, 1) + datetime.timedelta(days=number)
    return Customer(email=f"c-{number}@example.com", age=20 + number, joined=joined, bio=bio)


def test_hash_models_are_found_by_tag_number_date_and_words(r):
    customer(0, "She watches wading birds").save()
    Migrator(conn=DATABASE).run()
    indexed(r)
    Customer.add([customer(number) for number in range(1, 30)])

    def ages(condition):
        return [found.age for found in Customer.find(condition).sort_by("age").all()]

    assert ages(Customer.email == "c-7@example.com") == [27]
    assert ages((Customer.age < 22) | (Customer.age >= 49)) == [20, 21, 49]
    assert ages(~(Customer.email == "c-1@example.com") & (Customer.age <= 22)) == [20, 22]
    assert ages(Customer.email.startswith("c-2") & (Customer.joined > datetime.date(2020, 1, 28))) == [48, 49]
    assert ages(Customer.email.endswith("9@example.com")) == [29, 39, 49]
    assert ages(Customer.bio % "watching bird") == [20]
    assert [found.age for found in Customer.find().sort_by("-age").page(offset=2, limit=2)] == [47, 46]

    Customer.find(Customer.age == 20).first().update(age=90)
    Customer.find(Customer.age < 48).delete()
    assert ages(Customer.age > 0) == [48, 49, 90]
    assert Customer.find().count() == 3


def test_json_models_are_found_by_nested_fields_lists_place_and_vector():
    Migrator(conn=DATABASE).run()
    for name, goods, city, place, rating in [
        ("ash", ["green tea", "cake"], "King's Lynn", (52.75, 0.40), 4.5),
        ("birch", ["cake", "bread"], "Leeds", (53.80, -1.55), None),
        ("cedar", ["maps"], "Leeds", (53.81, -1.56), 3.0),
    ]:
        details = {"address": Address(city=city), "place": place, "vector": embed(" ".join(goods))}
        Shop(pk=name, name=name, is_open=rating is not None, goods=goods, rating=rating, **details).save()

    def names(condition):
        return [shop.name for shop in Shop.find(condition).sort_by("name").all()]

    assert names(Shop.address.city == "King's Lynn") == ["ash"]
    assert names(Shop.goods << ["bread", "green tea"]) == ["ash", "birch"]
    assert names(Shop.is_open == False) == ["birch"]
    assert names(Shop.rating >= 0) == ["ash", "cedar"]
    assert names(Shop.place == GeoFilter(longitude=-1.5, latitude=53.8, radius=10, unit="km")) == ["birch", "cedar"]
    assert Shop.find(Shop.name == "cedar").values("name", "is_open").all() == [{"name": "cedar", "is_open": True}]
    wanted = struct.pack(f"<{DIMENSIONS}f", *embed("bread and cake"))
    nearest = KNNExpression(k=2, vector_field=Shop.vector, score_field=Shop.distance, reference_vector=wanted)
    assert [shop.name for shop in Shop.find(knn=nearest).all()] == ["birch", "ash"]

    Shop.get("ash").update(address__city="Leeds")
    Shop.delete("birch")
    assert names(Shop.address.city == "Leeds") == ["ash", "cedar"]
    with pytest.raises(NotFoundError):
        Shop.get("birch")
