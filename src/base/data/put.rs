//! Writes documents in their smallest form.

use super::layout::{Form, Layout, Stored};
use super::shape::{self, Contents, SHAPE_BYTES_MAX, Shape};
use super::value::{split_slots, with_shape};
use super::{Commit, DataError, Key, Space, Timestamp, Value};

impl Commit<'_, '_> {
    /// Stores a value whose body is minified JSON, sealing what is secret in it.
    pub fn put_value(&mut self, key: &[u8], value: &Value<'_>) -> Result<(), DataError> {
        let space = Space::of(key);
        let is_secret = space.may_hold_keys();
        let shaped = match self.data.store.is_format_2_allowed() && space.may_hold_shapes() {
            true if is_secret => self.shape_authentication(key, value)?,
            true => self.shape_document(key, value)?,
            false => None,
        };
        match shaped {
            Some(stored) => self.put(key, &stored),
            None if is_secret => self.put(key, &value.encode_secret(self.data, key)),
            None => self.put(key, &value.encode()),
        }
        Ok(())
    }

    /// Stores any entry of another store, [detached](Value::detach) from it. With a key file,
    /// what is secret is sealed anew. Without one, what is sealed stays as it is.
    pub fn put_detached(&mut self, key: &[u8], stored: &[u8]) -> Result<(), DataError> {
        let data = self.data;
        let space = Space::of(key);
        if space.may_hold_keys() && !space.may_hold_shapes() && data.keyring.is_some() {
            self.put(
                key,
                &Value::decode(data, key, stored)?.encode_secret(data, key),
            );
        } else if !space.may_hold_shapes() {
            self.put(key, stored);
        } else if data.keyring.is_some() || !Value::is_sealed(stored) {
            self.put_value(key, &Value::decode(data, key, stored)?)?;
        } else {
            let mut layout = Layout::decode(stored)?;
            if let Form::OwnShape(text) = layout.form {
                layout.form = self.shared_or_own(key, text)?;
            }
            self.put(key, &layout.encode());
        }
        Ok(())
    }

    /// Replaces the digits of an authentication subscription's SQN, with no cryptography, and
    /// returns its version. `None` if that takes more than writing those digits; or if the SQN
    /// `must_be_alone` in its object, and is not.
    pub fn set_sqn(
        &mut self,
        key: &[u8],
        sqn: &[u8; 12],
        must_be_alone: bool,
    ) -> Result<Option<Timestamp>, DataError> {
        let data = self.data;
        let Some(old) = self.read().get(key)?.map(Stored::from_slice) else {
            return Ok(None);
        };
        let old = Layout::decode(&old)?;
        let Form::SharedShape(id) = old.form else {
            return Ok(None);
        };
        let slot = data.shapes.get(data, id)?.and_then(|shared| shared.sqn);
        let slot = slot.filter(|slot| slot.is_alone || !must_be_alone);
        let mut rest = Contents::from_slice(old.rest);
        Ok(match slot.and_then(|slot| slot.set(&mut rest, sqn)) {
            Some(true) => {
                let version = self.next_version(Some(old.version));
                self.put(
                    key,
                    &Layout {
                        version,
                        rest: &rest,
                        ..old
                    }
                    .encode(),
                );
                Some(version)
            }
            Some(false) => Some(old.version),
            None => None,
        })
    }

    /// A network's few AMFs and SMFs each get shapes of their own, while there is room for that.
    fn shape_document(
        &mut self,
        key: &[u8],
        value: &Value<'_>,
    ) -> Result<Option<Stored>, DataError> {
        let shapes = &self.data.shapes;
        let encode = |id, shape: Shape<'_>| {
            let [clear, _] = shape.pack(&value.body);
            value.layout(Form::SharedShape(id), false, &clear).encode()
        };
        if let Some((id, shape)) = shapes.recent(self.shard(), &value.body) {
            return Ok(Some(encode(id, shape)));
        }
        let body = Some(&*value.body).filter(|body| body.len() <= SHAPE_BYTES_MAX);
        let Some(mut text) = body.and_then(shape::mark_document) else {
            return Ok(None);
        };
        let owner = Key::owner_in(key);
        let id = match shapes.share(self, owner, &text, true)? {
            // The wider shape is not remembered, or it would take the documents of new functions.
            Some(id) => {
                shapes.remember(id, &value.body);
                Some(id)
            }
            None => {
                shape::mark_network_functions(&mut text);
                shapes.share(self, owner, &text, false)?
            }
        };
        Ok(id.map(|id| encode(id, Shape::new(&text))))
    }

    fn shape_authentication(
        &mut self,
        key: &[u8],
        value: &Value<'_>,
    ) -> Result<Option<Stored>, DataError> {
        let Some(text) = shape::mark_authentication(&value.body) else {
            return Ok(None);
        };
        let [mut rest, secret] = Shape::new(&text).pack(&value.body);
        match &self.data.keyring {
            None => rest.extend_from_slice(&secret),
            Some(keyring) => {
                // Sealing only when the secrets change keeps the number of random nonces low.
                let kept = self.sealed_slots(key);
                let kept = kept.filter(|sealed| keyring.seals_slots(key, sealed, &secret));
                rest.extend(kept.unwrap_or_else(|| keyring.seal_slots(key, &secret)));
            }
        }
        let form = self.shared_or_own(key, &text)?;
        Ok(Some(
            value
                .layout(form, self.data.keyring.is_some(), &rest)
                .encode(),
        ))
    }

    /// Those of the value that is about to be replaced, if it can be read.
    fn sealed_slots(&self, key: &[u8]) -> Option<Contents> {
        let old = Layout::decode(self.read().get(key).ok()??).ok()?;
        let slots = with_shape(self.data, &old, |shape| {
            let shape = shape.filter(|_| old.is_sealed);
            shape.map(|shape| split_slots(&old, shape)).transpose()
        });
        slots.ok()?.map(|[_, sealed]| sealed.into())
    }

    fn shared_or_own<'t>(&mut self, key: &[u8], text: &'t [u8]) -> Result<Form<'t>, DataError> {
        let id = self
            .data
            .shapes
            .share(self, Key::owner_in(key), text, false)?;
        Ok(id.map_or(Form::OwnShape(text), Form::SharedShape))
    }
}
